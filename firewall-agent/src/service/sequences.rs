//! Follows each run through its sequence rules, and restricts one that completes such a rule.

use std::collections::HashMap;
use std::time::Duration;

use firewall_common::event::Deed;
use firewall_policy::{Action, Mode, Policy, Program, Progress, Rule, Ruling, RunId, Verdict};

use super::{Service, State};
use crate::kernel::{Detail, RawEvent};
use crate::records::{self, Event};
use crate::replay::action_of;
use crate::store::Restriction;

/// Of runs that have ended. Their ids may be given again within a window.
const MAX_DORMANT: usize = 100_000;

pub const RESTRICTED: &str = "its run has completed that sequence, and is restricted since";

/// By run and by the fingerprint of the rule, each with the time after which it is of no use.
pub type Trails = HashMap<(RunId, u64), (Progress, Duration)>;

/// A command line as it was, before its secrets were taken out.
fn action(raw: &RawEvent, event: &Event) -> Option<Action> {
    let mut event = event.clone();
    match (&mut event.action, &raw.detail) {
        (records::Action::Exec { argv, .. }, Detail::Exec { arguments, .. }) => {
            *argv = arguments.iter().map(|it| String::from_utf8_lossy(it).into_owned()).collect()
        }
        (records::Action::Egress { kind: Deed::Connect, .. }, _) => {}
        _ => return None,
    }
    let is_cut = matches!(raw.detail, Detail::Exec { is_truncated: true, .. });
    let unknown = |file: Program| Program { arguments: file.arguments.filter(|_| !is_cut), ..file };
    Some(match action_of(&event)? {
        Action::Exec { .. } if raw.header.doubt != 0 => {
            Action::Exec { program: Program::default(), script: None }
        }
        Action::Exec { program, script } => {
            Action::Exec { program: unknown(program), script: script.map(unknown) }
        }
        other => other,
    })
}

impl Service {
    /// `order` is that of the batch. Returns an event for each sequence that was completed.
    pub(super) fn follow_sequences(
        &self,
        state: &mut State,
        raws: &[RawEvent],
        events: &[Event],
        order: &[(usize, Duration)],
    ) -> Vec<Event> {
        if !state.policy.has_sequences() {
            return Vec::new();
        }
        let config = state.policy.config.clone();
        // What a nested run does, the runs around it have done.
        let parts = |(raw, event): (&RawEvent, &Event)| {
            let Some(action) = action(raw, event).filter(|_| event.verdict.passes()) else {
                return Vec::new();
            };
            let mut parts = Vec::new();
            for (_, launch) in state.ledger.chain(raw.header.actor.cgroup) {
                let Some(policy) = config.policy_of(&launch.skill) else { continue };
                for (rule, steps) in config.sequences_with(policy, &launch.skill, &action) {
                    let key = (launch.run.clone(), rule.fingerprint);
                    if parts.iter().all(|(known, _, _, _, _)| *known != key) {
                        parts.push((key, launch.skill.clone(), policy, rule, steps));
                    }
                }
            }
            parts
        };
        let parts: Vec<_> = raws.iter().zip(events).map(parts).collect();

        let mut news = Vec::new();
        for &(index, time) in order {
            for (key, skill, policy, rule, steps) in &parts[index] {
                let (progress, until) = state.trails.entry(key.clone()).or_default();
                *until = time + rule.window();
                if progress.advance(rule, *steps, time) {
                    let last = Event {
                        skill: Some(skill.clone()),
                        run: Some(key.0.clone()),
                        ..events[index].clone()
                    };
                    news.extend(self.complete(state, policy, rule, last));
                }
            }
        }
        news
    }

    /// `last` is the action that completed it, with the run whose sequence it is.
    fn complete(
        &self,
        state: &mut State,
        policy: &Policy,
        rule: &Rule,
        last: Event,
    ) -> Option<Event> {
        let (skill, run) = last.skill.as_ref().zip(last.run.as_ref())?;
        let decision = Ruling::of(policy, Some(rule)).decide(false, Mode::Allow);
        let (mode, outcome) = match decision.verdict {
            Verdict::Deny => (Mode::Block, "; the run is denied everything from now on"),
            Verdict::PendingApproval => {
                (Mode::Quarantine, "; each further action of the run is held")
            }
            _ => (Mode::Allow, ""),
        };
        if mode != Mode::Allow {
            let record = &mut state.ledger.runs.get_mut(run)?.record;
            if record.restriction.as_ref().is_some_and(|it| it.mode >= mode) {
                return None;
            }
            record.restriction =
                Some(Restriction { mode, policy: policy.name.clone(), rule: rule.id.clone() });
            self.history.save_run(record.clone());
            self.restrict(state, run, mode);
        }
        let reason =
            format!("{}; its last step was to {}{outcome}", decision.reason, last.attempt());
        let action = records::Action::Sequence { sequence: rule.id.clone() };
        Some(Event {
            run: Some(run.clone()),
            session: last.session.clone(),
            request_id: last.request_id.clone(),
            policy: decision.policy,
            rule: decision.rule,
            ..Event::news(skill, decision.verdict, reason, action)
        })
    }

    fn restrict(&self, state: &mut State, run: &RunId, mode: Mode) {
        for (&id, launch) in state.ledger.launches.iter().filter(|it| it.1.run == *run) {
            if let Err(error) =
                self.kernel.maps.change_launch(id, |it| it.restriction = mode as u32)
            {
                tracing::error!(%run, "killed, as it cannot be restricted: {error:#}");
                launch.cgroup.as_ref().map(|it| it.kill());
            }
        }
        state.revoke_grants(&self.kernel.maps, |it| it.run == *run);
        self.kernel.maps.forget_verdicts();
        self.sweep_launches(state, |launch| launch.run == *run);
        tracing::warn!(%run, %mode, "run restricted by a sequence rule");
    }
}

impl State {
    pub(super) fn forget_old_trails(&mut self) {
        let (reached, is_full) = (self.reader.reached, self.trails.len() > MAX_DORMANT);
        self.trails.retain(|(run, _), (_, until)| {
            *until >= reached && (!is_full || self.ledger.runs.contains_key(run))
        });
    }
}
