//! The verdict on a tool call. No kernel sees one: the caller asks, and obeys.

mod clause;
mod endpoint;
mod index;

use std::borrow::Cow;

use firewall_common::verdict::{RuleVerdict, Stage, Verdict};
use serde_json::Value;

pub(crate) use self::clause::{Clause, Literal, Test, parse_path};
pub use self::endpoint::Endpoint;
pub(crate) use self::index::CallIndex;
use crate::cents::Cents;
use crate::model::{Config, Policy, Rule};
use crate::names::SkillName;
use crate::redact::Sanitizer;
use crate::ruling::{Decision, Ruling};
use crate::wildcard;

#[derive(Clone, Debug)]
pub struct ToolCall {
    /// `egress` for a report that a tool is about to connect.
    pub stage: Stage,
    /// Empty for a report that names none.
    pub tool: String,
    pub arguments: Value,
    pub destination: Option<Endpoint>,
    /// On top of what its rule charges.
    pub cost: Cents,
}

/// What one policy says of a call, before any mode.
pub struct Judgement<'a> {
    pub decision: Decision,
    /// What the call costs if it passes.
    pub cost: Cents,
    pub is_over_cap: bool,
    /// To be applied if it passes.
    pub sanitizer: Option<&'a Sanitizer>,
}

/// `mcp__server__tool`, as some agents name it, is `server.tool`.
pub fn dotted(tool: &str) -> Cow<'_, str> {
    match tool.strip_prefix("mcp__").and_then(|it| it.split_once("__")) {
        Some((server, name)) => format!("{server}.{name}").into(),
        None => tool.into(),
    }
}

impl ToolCall {
    pub fn bare(stage: Stage, tool: &str) -> Self {
        let (tool, arguments) = (tool.to_owned(), Value::Null);
        Self { stage, tool, arguments, destination: None, cost: Cents::default() }
    }
}

impl Config {
    /// `spent` is what the call's run has spent so far.
    pub fn judge_call<'a>(
        &self,
        policy: Option<&'a Policy>,
        skill: &SkillName,
        spent: Cents,
        call: &ToolCall,
    ) -> Judgement<'a> {
        let Some(policy) = policy else {
            let decision = Ruling::unpoliced().decide_call(false, call.stage);
            return Judgement { decision, cost: call.cost, is_over_cap: false, sanitizer: None };
        };
        let name = dotted(&call.tool);
        let matching = |stage| {
            let rules = policy.candidates(stage, [&call.tool, &name]);
            rules.filter(move |it: &&Rule| it.matches_call(stage, call) && it.covers_skill(skill))
        };
        let by_destination = call.destination.as_ref().and_then(|to| {
            let rules: Vec<_> = matching(Stage::Egress).collect();
            self.rule_for_connection(policy, &rules, &to.connection(&self.name_service))
        });
        let judge = |rule: Option<&'a Rule>| {
            let cost = call.cost.saturating_add(rule.map(|it| it.per_action).unwrap_or_default());
            let over_cap =
                rule.and_then(|it| it.cap).is_some_and(|cap| spent.saturating_add(cost) > cap);
            let decision = Ruling::of(policy, rule).decide_call(over_cap, call.stage);
            let sanitizer =
                rule.and_then(|it| it.sanitizer.as_ref()).filter(|_| !policy.shadow_mode);
            Judgement { decision, cost, is_over_cap: over_cap, sanitizer }
        };
        if call.stage == Stage::Egress {
            return judge(by_destination);
        }
        // A rule that stops the destination stops a call that names it.
        let own = judge(matching(call.stage).next());
        let objects = |rule: &Rule, is_over_cap| rule.verdict.is_restrictive() || is_over_cap;
        match by_destination.map(|rule| (rule, judge(Some(rule)))) {
            Some((rule, other)) if objects(rule, other.is_over_cap) => Judgement {
                decision: own.decision.or_worse(other.decision),
                is_over_cap: own.is_over_cap || other.is_over_cap,
                ..own
            },
            _ => own,
        }
    }
}

impl Policy {
    /// The rule that keeps a tool from being offered: `Some(None)` for the default.
    ///
    /// A list has no arguments, so an earlier rule for every stage that could pass some call shows the
    /// tool, unless the denial is for `inbound` itself.
    pub fn rule_against_offer(&self, skill: &SkillName, tool: &str) -> Option<Option<&Rule>> {
        let (call, name) = (ToolCall::bare(Stage::Inbound, tool), dotted(tool));
        let mut rules = self.candidates(Stage::Inbound, [tool, &name]);
        let mut could_pass = false;
        let rule = rules.find(|rule| {
            let is_for_calls =
                rule.stage.is_none() && (!rule.clauses.is_empty() || rule.sanitizer.is_some());
            let applies = rule.covers_skill(skill) && rule.covers_tool(tool);
            could_pass |= applies && is_for_calls && rule.verdict != RuleVerdict::Deny;
            applies && !is_for_calls && rule.matches_call(Stage::Inbound, &call)
        });
        let is_denied =
            Ruling::of(self, rule).decide_call(false, Stage::Inbound).verdict == Verdict::Deny;
        (is_denied && (!could_pass || rule.is_some_and(Rule::is_for_offers))).then_some(rule)
    }
}

impl Rule {
    pub fn is_for_offers(&self) -> bool {
        self.stage == Some(Stage::Inbound)
    }

    /// Whether the kernel has nothing to do with it.
    pub(crate) fn is_for_calls(&self) -> bool {
        self.stage.is_some_and(Stage::is_for_tools)
            || !self.tools.is_empty()
            || !self.clauses.is_empty()
            || self.sanitizer.is_some()
    }

    pub(crate) fn covers_tool(&self, tool: &str) -> bool {
        let is_named = |name: &str| self.tools.iter().any(|glob| wildcard::matches(glob, name));
        self.tools.is_empty() || !tool.is_empty() && (is_named(tool) || is_named(&dotted(tool)))
    }

    /// All its conditions but those on the skill and the destination.
    pub(crate) fn matches_call(&self, stage: Stage, call: &ToolCall) -> bool {
        let admits = !matches!(self.verdict, RuleVerdict::Deny | RuleVerdict::PendingApproval);
        self.stage.is_none_or(|own| own == stage)
            && (self.sanitizer.is_none() || stage.is_for_tools())
            && self.covers_tool(&call.tool)
            && self.clauses.iter().all(|it| it.holds(&call.arguments, admits))
    }
}
