//! A change of a skill's record: stored, then enforced, then told.

use std::sync::Arc;

use anyhow::Result;
use firewall_policy::{Mode, SkillName, Verdict, printable};
use firewall_skill::Texts;
use jiff::Timestamp;
use serde_json::json;

use super::policy::Policy;
use super::registry::narrowing_of;
use super::{Caller, Service, Via};
use crate::kernel::process;
use crate::records::{Action, Event, SkillChange, time_text};
use crate::refusal::Kind;
use crate::store::{Change, Record, StoredSkill};
use crate::views::AuditRow;

pub struct Note {
    pub change: SkillChange,
    pub reason: String,
    /// `None` if the agent did it unasked.
    pub caller: Option<Caller>,
}

impl Note {
    pub fn caller(&self) -> Caller {
        self.caller.unwrap_or(Caller::by(Via::Agent))
    }

    fn row(&self, name: &SkillName) -> AuditRow {
        self.caller().did(&format!("skill.{}", self.change), name, json!({ "reason": self.reason }))
    }
}

impl Service {
    /// Does `work` in the background, while no policy or record changes otherwise.
    pub(super) async fn exclusively<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let _one_at_a_time = self.reloading.lock().await;
        let result = self.in_background(work).await?;
        process::release_free_memory();
        result
    }

    /// Gives a skill a new record, or none. If it fails, nothing has changed. Call it [`Self::exclusively`].
    pub(super) fn commit(
        &self,
        name: &SkillName,
        new: Option<(Record, Option<Texts>)>,
        note: Option<Note>,
        adjust: impl FnOnce(&mut StoredSkill),
    ) -> Result<()> {
        let (config, host, mut narrowings) = {
            let state = self.state();
            (state.policy.config.clone(), state.host.clone(), state.registry.narrowings())
        };
        narrowings.remove(name);
        narrowings.extend(new.as_ref().and_then(|it| Some((name.clone(), narrowing_of(&it.0)?))));
        let loaded = firewall_policy::Loaded::again(&config, &host, &narrowings)?;
        if let Some(cause) = loaded.unfit.get(name) {
            return Err(Kind::Invalid
                .says(format!("the manifest of \"{name}\" cannot be enforced: {cause}")));
        }
        let policy = Policy::upload(loaded)?;

        let time = time_text(Timestamp::now());
        let change = new.as_ref().map_or(Change::Remove { time: &time }, |(record, texts)| {
            Change::Put(record, texts.as_ref())
        });
        let mut state = self.state();
        let mut registry = state.registry.clone();
        let skill = registry.entry(name)?;
        let has_new_owner = skill.record.is_none() || new.is_none();
        if has_new_owner {
            skill.stored.reputation = Default::default();
        }
        (skill.record, skill.stamp) = (new.as_ref().map(|it| it.0.clone().into()), None);
        adjust(&mut skill.stored);
        (skill.stored.is_removed, skill.stored.observed) = (new.is_none(), Default::default());
        state.install(&self.kernel.maps, policy, registry, |settings| {
            settings.change_record(name, &change)?;
            note.as_ref().map(|it| settings.audit(&it.row(name), None)).transpose()
        })?;
        if has_new_owner {
            state.void_approvals(&self.kernel.maps, name);
        }
        if has_new_owner
            || note
                .as_ref()
                .is_some_and(|it| matches!(it.change, SkillChange::Held | SkillChange::Worsened))
        {
            state.revoke_approved(&self.kernel.maps, name, Mode::Quarantine)?;
            self.kernel.maps.forget_verdicts();
        }
        self.after_install(&mut state);
        drop(state);
        note.into_iter().for_each(|note| self.announce(name, note));
        Ok(())
    }

    pub(super) fn announce(&self, name: &SkillName, note: Note) {
        let (Caller { pid, uid, .. }, Note { change, reason, .. }) = (note.caller(), note);
        let mode = self.state().registry.skills.get(name).map(|it| it.mode());
        let verdict = match (change, mode) {
            (SkillChange::Worsened | SkillChange::Held, Some(Mode::Block)) => Verdict::Deny,
            (SkillChange::Worsened | SkillChange::Held, Some(Mode::Quarantine)) => {
                Verdict::PendingApproval
            }
            _ => Verdict::Audit,
        };
        tracing::info!(skill = %name, %change, reason = %printable(&reason), "skill changed");
        self.record(vec![Event {
            pid: pid as u32,
            uid,
            ..Event::news(name, verdict, reason, Action::Skill { change })
        }]);
    }
}
