//! Autonomy levels: applying one, undoing that, and what one would have changed.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Context, Result};
use firewall_policy::{Autonomy, Config, Managed, Mode, Narrowings};
use serde_json::json;

use super::definitions::{Difference, Edit, check_writable};
use super::{Caller, Service, policies, settings};
use crate::policy_files::ThisHost;
use crate::records::{Event, EventFilter};
use crate::refusal::{Kind, require};
use crate::replay::{Replay, is_whole};
use crate::store::Direction;
use crate::views::{AutonomyChange, Shift, Simulation};

/// How many of the latest events a preview judges, and how many of its findings it lists.
const SIMULATED_EVENTS: usize = 10_000;
const MAX_SHIFTS: usize = 200;

fn apply(level: Autonomy, config: &Config, managed: &mut Managed) -> Result<()> {
    let keys = level.keys().as_object().cloned().unwrap_or_default();
    policies::put(config, managed, Autonomy::POLICY, keys)?;
    let is_observed = level == Autonomy::Permissive;
    if is_observed || managed.settings.contains_key("observe_mode") {
        settings::set(config, managed, "observe_mode", is_observed.into())?;
    }
    Ok(())
}

impl Service {
    pub fn autonomy(&self) -> Option<Autonomy> {
        let config = self.state().policy.config.clone();
        let policy = config.policy_named(Autonomy::POLICY)?;
        let keys = json!({
            "name": policy.name,
            "is_default": policy.is_default,
            "enabled": policy.enabled,
            "shadow_mode": policy.shadow_mode,
            "default_verdict": policy.default_verdict,
            "presets": policy.presets.iter().map(|it| it.name).collect::<Vec<_>>(),
        });
        Autonomy::ALL.into_iter().find(|it| it.keys() == keys)
    }

    pub async fn set_autonomy(
        self: &Arc<Self>,
        level: Autonomy,
        caller: Caller,
    ) -> Result<AutonomyChange> {
        self.exclusively(move |service| {
            let edit = Edit {
                caller,
                action: "autonomy.applied",
                target: &level.to_string(),
                can_be_undone: true,
            };
            let edited = service.redefine(edit, |config, managed| apply(level, config, managed))?;
            Ok(AutonomyChange { level: service.autonomy(), audit_id: edited.audit_id })
        })
        .await
    }

    /// Only while all that the change wrote is as it left it.
    pub async fn undo_autonomy(
        self: &Arc<Self>,
        id: i64,
        caller: Caller,
    ) -> Result<AutonomyChange> {
        self.exclusively(move |service| {
            let undo = service.state().settings.undo(id)?;
            let undo = undo.ok_or_else(|| {
                Kind::NotFound.says(format!("no change of autonomy has the audit id {id}"))
            })?;
            let difference: Difference = serde_json::from_value(undo)?;
            let edit = Edit {
                caller,
                action: "autonomy.undone",
                target: &id.to_string(),
                can_be_undone: true,
            };
            let edited =
                service.redefine(edit, |config, managed| revert(difference, config, managed))?;
            Ok(AutonomyChange { level: service.autonomy(), audit_id: edited.audit_id })
        })
        .await
    }

    /// It changes nothing.
    pub async fn simulate(self: &Arc<Self>, level: Autonomy) -> Result<Simulation> {
        self.catch_up().await;
        let latest = Direction::Before(i64::MAX);
        let (events, _) =
            self.history.events(EventFilter::default(), latest, SIMULATED_EVENTS).await?;
        self.in_background(move |service| service.simulate_on(level, &events)).await?
    }

    fn simulate_on(&self, level: Autonomy, events: &[Event]) -> Result<Simulation> {
        let state = self.state();
        let config = state.policy.config.clone();
        let mut managed = Managed::clone(&state.definitions.managed);
        drop(state);
        let conflict = apply(level, &config, &mut managed).err().map(|it| it.to_string());

        // The level alone, so that it can be previewed where a file is in its way.
        let policy = managed.policies.remove(Autonomy::POLICY).filter(|_| conflict.is_none());
        let policies =
            [(Autonomy::POLICY.to_owned(), policy.unwrap_or_else(|| level.keys()))].into();
        let mut alone = Managed { policies, ..Managed::default() };
        if !config.resolvers().is_empty() {
            alone.settings.insert("resolvers".to_owned(), json!(config.resolvers()));
        }
        let draft =
            firewall_policy::load_managed(&[], &alone, &ThisHost::default(), &Narrowings::new())?
                .config;

        let (mut replay, mut shifts) = (Replay::new(&draft), HashMap::<_, u64>::new());
        let (mut actions, mut inexact) = (0, 0);
        for event in events.iter().rev() {
            let Some((skill, tool)) = event.actor().zip(event.tool.as_ref()) else {
                continue;
            };
            let own = config.attachments.get(skill).map(|it| &config.policies[it.policy]);
            let is_apart = own.is_some_and(|it| it.enabled && it.name != Autonomy::POLICY);
            if is_apart || event.is_by_mode() {
                continue;
            }
            for (decision, count) in replay.judge(event, Mode::Allow) {
                actions += count;
                inexact += if is_whole(event) { 0 } else { count };
                if decision.verdict != event.verdict {
                    *shifts
                        .entry((skill, tool, event.verdict, decision.verdict, decision.rule))
                        .or_default() += count;
                }
            }
        }
        let changed = shifts.values().sum();
        let mut items: Vec<_> = (shifts.into_iter())
            .map(|((skill, tool, was, would_be, rule), count)| Shift {
                skill: skill.clone(),
                tool: tool.clone(),
                was,
                would_be,
                rule,
                count,
            })
            .collect();
        items.sort_by(|a, b| (b.count, &a.skill, &a.tool).cmp(&(a.count, &b.skill, &b.tool)));
        items.truncate(MAX_SHIFTS);
        Ok(Simulation { level, conflict, actions, changed, inexact, items })
    }
}

fn revert(difference: Difference, config: &Config, managed: &mut Managed) -> Result<()> {
    let mut all = json!(managed);
    for (section, changes) in difference.into_iter().filter(|it| it.0 != "attachments") {
        let values = all[&section].as_object_mut().context("the stored change is malformed")?;
        for (key, replaced) in changes {
            let place = match section.as_str() {
                "policies" => config.policy_named(&key).map(|it| &it.place),
                _ => config.setting_places.get(key.as_str()),
            };
            check_writable(format!("`{key}`"), place)?;
            let is_as_left = values.remove(&key).unwrap_or_default() == replaced.after;
            require!(
                Conflict,
                is_as_left,
                "`{key}` has changed since; undo the later change first"
            );
            let is_needed =
                section == "policies" && managed.attachments.values().any(|it| *it == key);
            require!(
                Conflict,
                !is_needed || !replaced.before.is_null(),
                "the policy `{key}` is attached; detach it first"
            );
            values.extend(Some((key, replaced.before)).filter(|it| !it.1.is_null()));
        }
    }
    *managed = serde_json::from_value(all)?;
    Ok(())
}
