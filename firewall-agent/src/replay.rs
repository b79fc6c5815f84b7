//! Stored events as actions again, for a policy to judge after the fact.

use std::collections::HashMap;

use firewall_common::destination::Destination;
use firewall_common::event::Deed;
use firewall_policy::{
    Action, Cents, Config, Connection, Decision, MANIFEST_POLICY, Mode, Program, RunId, Subject,
    ToolCall,
};

use crate::records::{self, Event, FOR_ENCLOSING_SKILL};

/// `None` for what no rule of the skill's policy had a say in.
pub fn action_of(event: &Event) -> Option<Action> {
    let is_anothers = event.policy.as_deref() == Some(MANIFEST_POLICY)
        || event.reason.contains(FOR_ENCLOSING_SKILL);
    match &event.action {
        _ if is_anothers && !event.verdict.passes() => None,
        records::Action::Exec { argv, script, .. } => {
            let arguments = argv.get(1..).unwrap_or_default();
            // They start with any option of the `#!` line, and then the script's name.
            let own =
                arguments.iter().skip_while(|it| it.starts_with('-')).skip(1).collect::<Vec<_>>();
            let script = script.as_ref().map(|path| Program::new(path.as_bytes(), &own));
            Some(Action::Exec {
                program: Program::new(event.exe.as_ref()?.as_bytes(), arguments),
                script,
            })
        }
        records::Action::Egress { dest, kind: Deed::Lookup, .. } => {
            dest.name.clone().map(Action::Lookup)
        }
        records::Action::Egress { dest, kind: Deed::Connect, open_flow } => {
            let to = Destination::new(dest.ip.into(), dest.port, dest.protocol);
            let connection = Connection { learned: dest.name.clone(), ..to.into() };
            Some(if *open_flow {
                Action::Continue(connection)
            } else {
                Action::Connect(connection)
            })
        }
        records::Action::Call { arguments, destination, .. } => {
            // The destination stands for the tool in a report that names none.
            let tool = event.tool.as_deref().filter(|_| event.tool != *destination);
            let destination = destination.as_ref().map(|it| it.parse()).transpose().ok()?;
            let call = ToolCall::bare(event.stage, tool.unwrap_or_default());
            Some(Action::Call(ToolCall { arguments: arguments.clone(), destination, ..call }))
        }
        _ => None,
    }
}

/// Whether the event has all that a rule could have looked at.
pub fn is_whole(event: &Event) -> bool {
    let is_as_given = |text: &String| !text.contains("[redacted:") && !text.contains('\u{fffd}');
    match &event.action {
        records::Action::Exec { argv, argv_truncated, .. } => {
            !argv_truncated && argv.iter().all(is_as_given)
        }
        records::Action::Call { arguments, arguments_truncated, .. } => {
            !arguments_truncated && is_as_given(&arguments.to_string())
        }
        _ => true,
    }
}

/// Judges events in their order, and keeps what each run would have paid for its actions.
pub struct Replay<'a> {
    config: &'a Config,
    spend: HashMap<Option<RunId>, Cents>,
}

impl<'a> Replay<'a> {
    pub fn new(config: &'a Config) -> Self {
        Self { config, spend: HashMap::new() }
    }

    /// Each decision, with how many of the event's repeats get it: a cap can fall among them.
    pub fn judge(&mut self, event: &Event, mode: Mode) -> Vec<(Decision, u64)> {
        let (Some(skill), Some(action)) = (event.actor(), action_of(event)) else {
            return Vec::new();
        };
        let policy = self.config.policy_of(skill);
        let spent = self.spend.entry(event.run.clone()).or_default();
        let (mut decisions, mut left) = (Vec::<(Decision, u64)>::new(), event.count);
        while left > 0 {
            let decision = self
                .config
                .evaluate(Subject { skill, mode, spent: *spent, is_online: true }, &action);
            let is_paid_for = decision.verdict.passes()
                && matches!(action, Action::Connect(_) | Action::Exec { .. } | Action::Call(_));
            let rule =
                decision.rule.as_ref().filter(|_| is_paid_for).and_then(|id| policy?.rule(id));
            let cost = rule.map(|it| it.per_action).unwrap_or_default();
            // While nothing is spent, nothing changes.
            let count = if cost == Cents::default() { left } else { 1 };
            (*spent, left) = (spent.saturating_add(cost), left - count);
            match decisions.last_mut() {
                Some((last, total)) if *last == decision => *total += count,
                _ => decisions.push((decision, count)),
            }
        }
        decisions
    }
}
