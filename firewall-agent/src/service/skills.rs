//! Skills by name: finding, listing and changing the mode of.

use anyhow::{Context, Result};
use firewall_policy::{Mode, SkillName};

use super::registry::Skill;
use super::report::total_spend;
use super::{Service, State};
use crate::records::SkillView;

impl Service {
    pub fn skills(&self) -> Vec<SkillView> {
        let state = self.state();
        state.registry.skills.iter().map(|(name, skill)| self.view(&state, name, skill)).collect()
    }

    pub fn skill(&self, name: &SkillName) -> Result<SkillView> {
        let state = self.state();
        Ok(self.view(&state, name, &find(&state, name)?))
    }

    pub fn set_mode(&self, name: &SkillName, mode: Mode) -> Result<SkillView> {
        let mut state = self.state();
        let mut skill = find(&state, name)?;
        let is_stricter = mode as u8 > skill.mode() as u8;
        skill.stored.commanded_mode = Some(mode);
        let stored = state.settings.save_skill(name, &skill.stored);
        // A full disk must not keep anyone from stopping a skill.
        if !is_stricter && let Err(error) = stored {
            return Err(error);
        }
        state.registry.skills.insert(name.clone(), skill);
        state.policy.bind(name, &skill);
        self.kernel.maps.forget_verdicts();
        self.sweep_launches(&mut state, |launch| launch.skill == *name);
        tracing::info!(skill = %name, %mode, "mode set");
        stored.context("the mode is in force, but will not outlast this agent")?;
        Ok(self.view(&state, name, &skill))
    }

    /// The skill with this name, which is recorded now if nobody registered it.
    pub(super) fn skill_to_launch(&self, state: &mut State, name: &SkillName) -> Result<Skill> {
        if let Ok(skill) = find(state, name) {
            return Ok(skill);
        }
        let skill = state.registry.auto_detect(name)?;
        self.kernel.maps.name_slot(skill.slot, Some(name));
        state.policy.bind(name, &skill);
        tracing::warn!(skill = %name, "unregistered skill detected, and put in quarantine");
        // Forgotten, it would be detected again.
        if let Err(error) = state.settings.save_skill(name, &skill.stored) {
            tracing::error!("{error:#}");
        }
        Ok(skill)
    }

    fn view(&self, state: &State, name: &SkillName, skill: &Skill) -> SkillView {
        let (source, unless_commanded) =
            if skill.stored.is_listed { ("private", "file") } else { ("auto_detected", "default") };
        SkillView {
            name: name.clone(),
            source: source.to_owned(),
            mode: skill.mode(),
            mode_set_by: skill
                .stored
                .commanded_mode
                .map_or(unless_commanded, |_| "command")
                .to_owned(),
            policy: state.policy.config.policy_of(name).map(|policy| policy.name.clone()),
            runs_active: state.ledger.active_runs(|launch| launch.slot == skill.slot),
            spend_cents: total_spend(&self.kernel.maps.counters(skill.slot)),
        }
    }
}

fn find(state: &State, name: &SkillName) -> Result<Skill> {
    let skill = state.registry.skills.get(name).copied();
    skill
        .with_context(|| format!("no skill is named \"{name}\"; `skillwall skill list` shows them"))
}
