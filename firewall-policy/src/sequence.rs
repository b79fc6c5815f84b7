//! Rules about a run's actions in order.

use std::collections::VecDeque;
use std::time::Duration;

use firewall_common::verdict::Stage;

use crate::evaluate::{Action, Connection, Greeting};
use crate::model::{Config, Policy, Rule};
use crate::names::SkillName;

#[derive(Clone, Debug, Hash)]
pub struct Sequence {
    pub(crate) window: Duration,
    /// The conditions of each, and its `min_count`.
    pub(crate) steps: Vec<(Rule, usize)>,
}

/// Bit `n` is set if an action matches step `n`.
pub type Steps = u32;

impl Config {
    /// The sequence rules of a policy that an action of a skill has a part in.
    pub fn sequences_with<'a>(
        &self,
        policy: &'a Policy,
        skill: &SkillName,
        action: &Action,
    ) -> impl Iterator<Item = (&'a Rule, Steps)> {
        policy.sequences.iter().filter(|rule| rule.covers_skill(skill)).filter_map(move |rule| {
            let steps = rule.sequence.as_ref()?.steps.iter().enumerate();
            let steps =
                steps.map(|(n, (step, _))| Steps::from(self.is_step(step, action)) << n).sum();
            (steps != 0).then_some((rule, steps))
        })
    }

    fn is_step(&self, step: &Rule, action: &Action) -> bool {
        let reaches = |to: &Connection| {
            let name = to.learned.clone().map_or(Greeting::Nameless, Greeting::Name);
            step.matches_connection(&self.name_service, to, &name)
        };
        match action {
            // To be offered a tool is not to use it.
            Action::Call(call) if call.stage == Stage::Inbound && step.stage.is_none() => false,
            Action::Call(call) if step.stage == Some(Stage::Egress) => {
                let to = call.destination.as_ref().map(|it| it.connection(&self.name_service));
                step.matches_call(Stage::Egress, call) && to.as_ref().is_some_and(reaches)
            }
            Action::Call(call) => step.matches_call(call.stage, call),
            _ if !step.applies_to(action.stage()) => false,
            Action::Connect(to) => reaches(to),
            Action::Exec { program, script } => {
                std::iter::once(program).chain(script).any(|file| step.matches_file(file))
            }
            Action::Continue(_) | Action::Lookup(_) => false,
        }
    }
}

impl Rule {
    /// The time within which its steps must be; zero if it is no sequence.
    pub fn window(&self) -> Duration {
        self.sequence.as_ref().map_or(Duration::ZERO, |it| it.window)
    }
}

/// How far one run has got in one sequence.
///
/// For each of a step's last `min_count` actions, it keeps the latest time at which the steps
/// before could have begun. So the window slides, and an early false start hides no later match.
#[derive(Clone, Debug, Default)]
pub struct Progress(Vec<VecDeque<Duration>>);

impl Progress {
    /// What [`Self::advance`] would tell.
    pub fn would_complete(&self, rule: &Rule, matched: Steps, time: Duration) -> bool {
        let is_last = rule.sequence.as_ref().is_some_and(|it| matched >> (it.steps.len() - 1) != 0);
        is_last && self.clone().advance(rule, matched, time)
    }

    /// Tells whether this action completes the sequence, which then starts again. `time` is since
    /// any fixed moment.
    pub fn advance(&mut self, rule: &Rule, matched: Steps, time: Duration) -> bool {
        let Some(Sequence { window, steps }) = &rule.sequence else { return false };
        self.0.resize_with(steps.len(), VecDeque::new);
        let start = |all: &[VecDeque<Duration>], n: usize| {
            all[n].front().copied().filter(|_| all[n].len() == steps[n].1)
        };
        // From the last, so that one action never counts for two steps of one match.
        for n in (0..steps.len()).rev().filter(|n| matched >> n & 1 != 0) {
            let Some(began) = n.checked_sub(1).map_or(Some(time), |before| start(&self.0, before))
            else {
                continue;
            };
            if self.0[n].len() == steps[n].1 {
                self.0[n].pop_front();
            }
            self.0[n].push_back(began);
        }
        let is_complete = start(&self.0, steps.len() - 1)
            .is_some_and(|began| time.saturating_sub(began) <= *window);
        if is_complete {
            self.0.clear();
        }
        is_complete
    }
}
