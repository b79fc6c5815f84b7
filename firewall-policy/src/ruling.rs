//! From the rule that matched to a verdict in words, for the evaluator and for kernel events alike.

use std::hash::{DefaultHasher, Hash, Hasher};

use firewall_common::tables::Builtin;
use firewall_common::verdict::{Mode, RuleVerdict, Stage, Verdict, conclude};
use serde::{Deserialize, Serialize};

use crate::cents::Cents;
use crate::model::{Policy, Rule};

/// The reasons of the verdicts that a mode gives.
pub const BLOCKED: &str = "the skill is blocked";
pub const QUARANTINED: &str = "the skill is in quarantine";

/// What is needed to explain a match. It outlives its policy: events name it by [`Self::tag`].
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Ruling {
    /// `None` where no policy applies.
    pub policy: Option<String>,
    /// `None` for a policy's default.
    pub rule: Option<String>,
    pub label: Option<String>,
    pub priority: Option<i32>,
    pub verdict: RuleVerdict,
    pub cap: Option<Cents>,
    pub shadow: bool,
    pub reads_arguments: bool,
    pub builtin: Option<Builtin>,
    /// Set if the policy stands for a skill's manifest.
    pub narrows: bool,
    /// The rule's [`Rule::fingerprint`].
    pub fingerprint: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Decision {
    pub verdict: Verdict,
    pub policy: Option<String>,
    /// `None` if the default, or the skill's mode, gave the verdict.
    pub rule: Option<String>,
    pub reason: String,
}

impl Decision {
    /// The skill's mode comes last.
    pub fn under(self, mode: Mode) -> Self {
        let (verdict, reason) = match mode {
            Mode::Block => (Verdict::Deny, BLOCKED),
            Mode::Quarantine if self.verdict.passes() => (Verdict::PendingApproval, QUARANTINED),
            _ => return self,
        };
        Self { verdict, rule: None, reason: reason.to_owned(), ..self }
    }

    /// The more severe of two; this one if they are alike.
    pub fn or_worse(self, other: Self) -> Self {
        if other.verdict.severity() > self.verdict.severity() { other } else { self }
    }
}

impl Ruling {
    pub fn of(policy: &Policy, rule: Option<&Rule>) -> Self {
        Self {
            policy: Some(policy.name.clone()),
            rule: rule.map(|rule| rule.id.clone()),
            label: rule.and_then(|rule| rule.label.clone()),
            priority: rule.map(|rule| rule.priority),
            verdict: rule.map_or(policy.default_verdict, |rule| rule.verdict),
            cap: rule.and_then(|rule| rule.cap),
            shadow: policy.shadow_mode,
            reads_arguments: rule.is_some_and(|rule| rule.arguments.is_some()),
            builtin: None,
            narrows: policy.narrows,
            fingerprint: rule.map(|rule| rule.fingerprint),
        }
    }

    /// With no policy, there is nothing to hold a skill to.
    pub(crate) fn builtin(policy: Option<&Policy>, rule: Builtin) -> Self {
        let Some(policy) = policy else { return Self::unpoliced() };
        let verdict = if rule == Builtin::Pass { RuleVerdict::Allow } else { RuleVerdict::Deny };
        Self { verdict, builtin: Some(rule), ..Self::of(policy, None) }
    }

    pub fn unpoliced() -> Self {
        Self {
            policy: None,
            rule: None,
            label: None,
            priority: None,
            verdict: RuleVerdict::Allow,
            cap: None,
            shadow: false,
            reads_arguments: false,
            narrows: false,
            fingerprint: None,
            builtin: None,
        }
    }

    pub(crate) fn tag(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.hash(&mut hasher);
        hasher.finish()
    }

    pub fn decide(&self, over_cap: bool, mode: Mode) -> Decision {
        let verdict = conclude(self.verdict, over_cap, self.shadow, Mode::Allow);
        let (policy, rule) = (self.policy.clone(), self.rule.clone());
        Decision { verdict, policy, rule, reason: self.reason(over_cap) }.under(mode)
    }

    /// Before any mode. Nothing of a tool that is only offered can be redacted, so that is denied.
    pub fn decide_call(&self, over_cap: bool, stage: Stage) -> Decision {
        if self.verdict != RuleVerdict::Sanitize || stage == Stage::Inbound {
            return self.decide(over_cap, Mode::Allow);
        }
        let passed =
            Self { verdict: RuleVerdict::Audit, ..self.clone() }.decide(false, Mode::Allow);
        match self.shadow {
            true => {
                Decision { reason: format!("[shadow] would sanitize: {}", passed.reason), ..passed }
            }
            false => Decision { verdict: Verdict::Sanitize, ..passed },
        }
    }

    fn reason(&self, over_cap: bool) -> String {
        let cap = self.cap.filter(|_| over_cap);
        let reason = match (&self.policy, &self.rule, &self.label, cap) {
            (None, ..) => "coverage gap: no policy applies to this skill".to_owned(),
            (_, None, ..) => match self.builtin {
                None => format!("no rule matched; the default is {}", self.verdict),
                Some(Builtin::Pass) => "it needs no rule".to_owned(),
                Some(Builtin::StrayDns) => {
                    "port 53 is open only toward a configured resolver".to_owned()
                }
                Some(Builtin::NotDns) => {
                    "a resolver takes nothing but plain DNS questions".to_owned()
                }
            },
            (.., Some(label), Some(cap)) => format!("{label}: over the cost cap of {cap} cents"),
            (.., None, Some(cap)) => format!("over the cost cap of {cap} cents"),
            (.., Some(label), None) => label.clone(),
            (_, Some(id), None, None) => format!("rule {id} matched"),
        };
        match self.verdict.resolve(over_cap) {
            Verdict::Deny if self.shadow => format!("[shadow] would deny: {reason}"),
            Verdict::PendingApproval if self.shadow => {
                format!("[shadow] would hold for approval: {reason}")
            }
            _ => reason,
        }
    }
}
