//! A person has read a skill: it leaves quarantine, and is no longer held to its manifest.

use std::sync::Arc;

use anyhow::{Result, ensure};
use firewall_policy::{Mode, SkillName};
use firewall_skill::Tier;

use super::changes::Note;
use super::review::Occasion;
use super::{Caller, Service};
use crate::records::SkillChange;
use crate::skill_view::SkillView;
use crate::store::{Record, StoredSkill};

impl Service {
    /// `content` is the hash that the person saw; without it, that of the last scan is taken.
    pub async fn approve(
        self: &Arc<Self>,
        name: SkillName,
        content: Option<String>,
        caller: Caller,
    ) -> Result<SkillView> {
        self.exclusively(move |service| {
            service.approve_now(&name, content, caller)?;
            service.view(&name, false)
        })
        .await
    }

    fn approve_now(&self, name: &SkillName, content: Option<String>, caller: Caller) -> Result<()> {
        let known = self.state().registry.find(name)?.clone();
        let seen = content.or(known.record.as_ref().map(|it| it.report.content_hash.clone()));
        if known.record.is_some() {
            self.review(name, Occasion::Check, Some(caller))?;
        } else if !known.stored.is_listed && known.stored.commanded_mode.is_none() {
            self.review_observed(name, &known, caller)?;
        }
        let skill = self.state().registry.find(name)?.clone();
        ensure!(
            seen.as_ref() == skill.record.as_ref().map(|it| &it.report.content_hash),
            "\"{name}\" has changed since it was seen; look at it with `skillwall skill show {name}`"
        );
        ensure!(
            skill.own_mode().0 != Mode::Block,
            "\"{name}\" is blocked, which approval does not lift; `skillwall skill mode` does"
        );

        let content = seen.map(|hash| format!(", with the content {hash}")).unwrap_or_default();
        let reason = format!("approved by {caller}{content}");
        let note = Note { change: SkillChange::Approved, reason, caller: Some(caller) };
        let Some(old) = skill.record.as_deref() else {
            self.command_mode(name, Mode::Allow, caller)?;
            self.announce(name, note);
            return Ok(());
        };
        let record = Record {
            tier: old.tier.max(Tier::Approved),
            mode: Mode::Allow,
            is_mode_given: true,
            held_because: None,
            is_approved: true,
            ..old.clone()
        };
        let release = |stored: &mut StoredSkill| {
            stored.reputation.forgive();
            // A block may have come meanwhile.
            if stored.commanded_mode != Some(Mode::Block) {
                stored.commanded_mode = (stored.file_mode != Mode::Allow).then_some(Mode::Allow);
            }
        };
        self.commit(name, Some((record, None)), Some(note), release)
    }
}
