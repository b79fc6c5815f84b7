//! Skills by name: finding, listing and changing the mode of.

use std::sync::Arc;

use anyhow::{Context, Result};
use firewall_common::event::Deed;
use firewall_policy::{Mode, SkillName};
use firewall_skill::{Publishers, RiskBand, Source, Tier, scan};
use serde_json::json;

use super::registry::Skill;
use super::report::total_spend;
use super::{Caller, Service, State, Via};
use crate::records::{Action, Event};
use crate::skill_view::SkillView;

impl Service {
    pub async fn skills(self: &Arc<Self>) -> Result<Vec<SkillView>> {
        let names: Vec<_> = self.state().registry.skills.keys().cloned().collect();
        self.in_background(move |service| {
            names.iter().filter_map(|name| service.view(name, false).ok()).collect()
        })
        .await
    }

    pub async fn skill(self: &Arc<Self>, name: SkillName) -> Result<SkillView> {
        self.in_background(move |service| service.view(&name, true)).await?
    }

    pub fn removed_skills(&self) -> Result<Vec<SkillView>> {
        let records = self.state().settings.records(true)?.into_iter();
        Ok(records
            .map(|(name, record, removed)| SkillView { removed, ..SkillView::of(name, &record) })
            .collect())
    }

    pub async fn set_mode(
        self: &Arc<Self>,
        name: SkillName,
        mode: Mode,
        caller: Caller,
    ) -> Result<SkillView> {
        self.command_mode(&name, mode, caller)?;
        self.in_background(move |service| service.view(&name, false)).await?
    }

    pub(super) fn command_mode(&self, name: &SkillName, mode: Mode, caller: Caller) -> Result<()> {
        self.command_mode_in(&mut self.state(), name, mode, caller)
    }

    pub(super) fn command_mode_in(
        &self,
        state: &mut State,
        name: &SkillName,
        mode: Mode,
        caller: Caller,
    ) -> Result<()> {
        let old = state.registry.find(name)?;
        let (before, mut skill) = (old.mode(), old.with_mode(name, mode)?);
        let reputation = &mut skill.stored.reputation;
        if mode < before {
            reputation.forgive();
        }
        reputation.held_because.take_if(|_| caller.via != Via::Agent);
        let detail = json!({ "before": before, "after": mode, "reason": reputation.held_because });
        // Neither a slow disk nor a full one may keep anyone from stopping a skill.
        if mode > before {
            state.policy.bind(name, &skill);
            self.kernel.maps.forget_verdicts();
        }
        let stored = state.settings.atomically(|| {
            state.settings.save_skill(name, &skill.stored)?;
            state.settings.audit(&caller.did("skill.mode_set", name, detail), None).map(drop)
        });
        if mode <= before
            && let Err(error) = stored
        {
            return Err(error);
        }
        state.policy.bind(name, &skill);
        state.registry.skills.insert(name.clone(), skill);
        let revoked =
            (mode != Mode::Allow).then(|| state.revoke_approved(&self.kernel.maps, name, mode));
        self.kernel.maps.forget_verdicts();
        self.sweep_launches(state, |launch| launch.skill == *name);
        tracing::info!(skill = %name, %mode, "mode set");
        revoked.transpose()?;
        stored.context("the mode is in force, but will not outlast this agent")
    }

    /// The skill with this name, which is recorded now if nobody registered it.
    pub(super) fn skill_to_launch(&self, state: &mut State, name: &SkillName) -> Result<Skill> {
        if let Ok(skill) = state.registry.find(name) {
            return Ok(skill.clone());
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

    /// It can scan, so it belongs in the background.
    pub(super) fn view(&self, name: &SkillName, with_texts: bool) -> Result<SkillView> {
        let state = self.state();
        let skill = state.registry.find(name)?.clone();
        let texts = (with_texts && skill.record.is_some())
            .then(|| state.settings.texts(name))
            .transpose()?;
        let policy = state.policy.config.policy_of(name).map(|policy| policy.name.clone());
        let runs_active = state.ledger.active_runs(|launch| launch.slot == skill.slot);
        drop(state);

        let (mode, cause) = skill.mode_with_cause();
        let known = match &skill.record {
            Some(record) => SkillView { texts, ..SkillView::of(name.clone(), record) },
            None if skill.stored.is_listed => {
                SkillView::bare(name.clone(), Source::Private, Tier::Approved)
            }
            None => {
                let package = skill.stored.observed.package(name.as_str());
                let mut view = SkillView::bare(
                    name.clone(),
                    Source::AutoDetected,
                    if mode == Mode::Allow { Tier::Approved } else { Tier::Untrusted },
                );
                view.add_report(scan(&package, None, &Publishers::new()));
                // Its manifest describes it, and limits nothing.
                SkillView { texts: with_texts.then_some(package.texts), summary: None, ..view }
            }
        };
        let reputation = &skill.stored.reputation;
        let risk_score = known
            .risk_score
            .or((reputation.points() > 0).then_some(0))
            .map(|it| reputation.risk(it));
        Ok(SkillView {
            risk_score,
            risk_band: risk_score.map(RiskBand::of),
            reputation: reputation.points(),
            mode,
            mode_set_by: cause.to_owned(),
            held_because: match cause {
                "scan" => known.held_because,
                _ => reputation.held_because.clone().filter(|_| cause == "reputation"),
            },
            is_listed: skill.stored.is_listed,
            policy,
            runs_active,
            spend_cents: total_spend(&self.kernel.maps.counters(skill.slot)),
            ..known
        })
    }
}

impl State {
    /// Adds to the manifest of an auto-detected skill.
    pub(super) fn observe(&mut self, event: &Event) {
        let Some(name) = &event.skill else { return };
        let Some(skill) = self.registry.skills.get_mut(name).filter(|it| !it.is_registered())
        else {
            return;
        };
        let observed = &mut skill.stored.observed;
        let is_news = match &event.action {
            Action::Exec { argv, script, .. } => script
                .as_ref()
                .or(event.exe.as_ref())
                .is_some_and(|it| observed.add_command(it, argv)),
            Action::Egress { dest, kind: Deed::Connect | Deed::Lookup, .. } => {
                observed.add_host(&dest.name.clone().unwrap_or_else(|| dest.ip.to_string()))
            }
            _ => false,
        };
        if is_news && let Err(error) = self.settings.save_skill(name, &skill.stored) {
            tracing::error!("{error:#}");
        }
    }
}
