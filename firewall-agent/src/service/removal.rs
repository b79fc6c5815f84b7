//! Removing a skill: its record is kept, its name is free, and what still runs under it is held.

use std::sync::Arc;

use anyhow::{Result, ensure};
use firewall_policy::{Mode, SkillName};
use jiff::Timestamp;

use super::changes::Note;
use super::{Caller, Service, Via};
use crate::records::{SkillChange, time_text};
use crate::skill_view::SkillView;
use crate::store::Record;

pub fn has_expired(record: &Record) -> bool {
    let expires = record.expires.as_ref().and_then(|time| time.parse::<Timestamp>().ok());
    expires.is_some_and(|time| time <= Timestamp::now())
}

impl Service {
    pub async fn remove(self: &Arc<Self>, name: SkillName, caller: Caller) -> Result<SkillView> {
        self.exclusively(move |service| {
            let view = service.view(&name, false)?;
            let is_ours = view.installed.is_some() || !view.is_listed;
            ensure!(is_ours, "only the policy file names \"{name}\"; remove it there");
            let reason = format!("removed by {caller}");
            service.uninstall(
                &name,
                Note { change: SkillChange::Removed, reason, caller: Some(caller) },
            )?;
            Ok(SkillView { removed: Some(time_text(Timestamp::now())), ..view })
        })
        .await
    }

    /// Removes the skills whose time is up.
    pub(super) async fn expire(self: &Arc<Self>) -> Result<()> {
        if self.next_expired().is_none() {
            return Ok(());
        }
        self.exclusively(|service| {
            while let Some(name) = service.next_expired() {
                let reason = "its time to live is up".to_owned();
                let note = Note { change: SkillChange::Expired, reason, caller: None };
                // If that cannot be stored, it must stop all the same.
                service.uninstall(&name, note).inspect_err(|_| {
                    drop(service.command_mode(&name, Mode::Block, Caller::by(Via::Agent)))
                })?;
            }
            Ok(())
        })
        .await
    }

    fn next_expired(&self) -> Option<SkillName> {
        self.state().registry.records().find(|it| has_expired(it.1)).map(|it| it.0.clone())
    }

    fn uninstall(&self, name: &SkillName, note: Note) -> Result<()> {
        let stays_blocked = {
            let state = self.state();
            state.registry.find(name)?.mode() == Mode::Block
                && state.ledger.live().any(|it| it.1.skill == *name)
        };
        let caller = note.caller();
        self.commit(name, None, Some(note), |stored| {
            stored.commanded_mode = stays_blocked.then_some(Mode::Block)
        })?;
        // Its policy is not for the name's next owner.
        let is_attached = self.state().definitions.managed.attachments.contains_key(name);
        if is_attached && self.state().registry.find(name).is_err() {
            self.attach_policy(name, None, caller)?;
        }
        Ok(())
    }

    /// What is held under a name that belongs to nobody must not go free with its next owner.
    pub(super) fn end_strays(&self, name: &SkillName) -> Result<()> {
        let state = self.state();
        let is_stray = state.registry.skills.get(name).is_some_and(|it| {
            it.mode() != Mode::Allow && (it.stored.is_removed || !it.is_registered())
        });
        let strays = state
            .ledger
            .live()
            .filter(|it| is_stray && it.1.skill == *name && it.1.workload.is_none());
        Ok(strays.filter_map(|it| it.1.cgroup.as_ref()).try_for_each(|cgroup| cgroup.kill())?)
    }
}
