//! Brings together all that bears on one call: policies, sequences, manifests and modes.

use std::time::Duration;

use firewall_policy::{
    Action, BLOCKED, Cents, Config, Decision, Mode, Policy, QUARANTINED, Rule, Ruling, RunId,
    Sanitizer, SkillName, Stage, Steps, Verdict, quoted,
};
use serde_json::Value;

use super::Asked;
use super::parties::Parties;
use crate::kernel::uptime;
use crate::service::sequences::{RESTRICTED, Trails};
use crate::service::{Caller, Service, State, Via};
use crate::store::Restriction;
use crate::views::CallRequest;

/// What the call's run has behind it.
pub struct Standing<'a> {
    pub spent: Cents,
    pub restriction: Option<&'a Restriction>,
    pub trails: &'a Trails,
}

pub struct Weighed<'a> {
    pub decision: Decision,
    pub cost: Cents,
    pub is_over_cap: bool,
    pub sanitizers: Vec<&'a Sanitizer>,
    /// The sequences that it has a part in.
    steps: Vec<(&'a Rule, Steps)>,
}

impl Weighed<'_> {
    pub fn is_by_mode(&self) -> bool {
        [BLOCKED, QUARANTINED, RESTRICTED].iter().any(|it| self.decision.reason.starts_with(it))
    }

    /// `None` if they stay as they are.
    pub fn sanitized(&self, arguments: &Value) -> Option<Value> {
        let mut copy = (!self.sanitizers.is_empty()).then(|| arguments.clone())?;
        self.sanitizers.iter().for_each(|it| it.apply(&mut copy));
        Some(copy)
    }

    /// One that may not be made after all must not end a sequence, which would then start afresh.
    pub fn advance(&self, trails: &mut Trails, run: &RunId, time: Duration, is_made: bool) {
        for &(rule, steps) in &self.steps {
            let (progress, until) = trails.entry((run.clone(), rule.fingerprint)).or_default();
            *until = time + rule.window();
            if is_made || !progress.would_complete(rule, steps, time) {
                progress.advance(rule, steps, time);
            }
        }
    }
}

fn denial(reason: String) -> Decision {
    Decision { verdict: Verdict::Deny, policy: None, rule: None, reason }
}

impl State {
    pub(super) fn restriction_of(&self, asked: &Asked) -> Option<&Restriction> {
        self.ledger.runs.get(asked.run.as_ref()?)?.record.restriction.as_ref()
    }

    /// The owner's own policy and the token's, which must both pass a call; with neither, the default.
    fn policies_for<'a>(
        &self,
        config: &'a Config,
        owner: &SkillName,
        caller: Caller,
    ) -> Result<[Option<&'a Policy>; 2], Decision> {
        let attached = match caller.via {
            Via::Token(id) => self.token_policies.get(&id),
            _ => None,
        };
        let gone =
            |name| denial(format!("the token's policy {} is no longer defined", quoted(name)));
        let of_token =
            attached.map(|name| config.policy_named(name).ok_or_else(|| gone(name))).transpose()?;
        let own = config.attachments.get(owner).map(|it| &config.policies[it.policy]);
        Ok(match [own, of_token].map(|it| it.filter(|it| it.enabled)) {
            [Some(own), Some(other)] if own.name != other.name => [Some(own), Some(other)],
            [own, other] => [own.or(other).or_else(|| config.policy_of(owner)), None],
        })
    }

    pub(super) fn weigh<'a>(
        &self,
        config: &'a Config,
        asked: &Asked,
        parties: &Parties,
        standing: &Standing<'_>,
    ) -> Weighed<'a> {
        let mut weighed = Weighed {
            decision: denial(String::new()),
            cost: Cents::default(),
            is_over_cap: false,
            sanitizers: Vec::new(),
            steps: Vec::new(),
        };
        let by_rules = match (&asked.fault, self.policies_for(config, &parties.owner, asked.caller))
        {
            (Some(fault), _) => denial(fault.clone()),
            (_, Err(denial)) => denial,
            (_, Ok([first, second])) => {
                let mut judge =
                    |policy| weighed.add(config, policy, asked, &parties.owner, standing);
                let decision = judge(first);
                second.map(|it| judge(Some(it))).into_iter().fold(decision, Decision::or_worse)
            }
        };
        let of_others = parties.others.iter().filter_map(|skill| {
            let policy = config.policy_of(skill)?;
            if !policy.is_default {
                return Some(weighed.add(config, Some(policy), asked, skill, standing));
            }
            // The default policy has judged the call already, all but the rules that name this skill.
            let decision =
                config.judge_call(Some(policy), skill, standing.spent, &asked.call).decision;
            policy
                .rule(decision.rule.as_ref()?)?
                .names_skills()
                .then_some(decision)
                .filter(|it| !it.verdict.passes())
        });
        let stated = of_others.chain(parties.objection.clone()).fold(by_rules, Decision::or_worse);
        let (mode, note) = &parties.mode;
        let mut decision = stated.clone().under(*mode);
        if decision != stated {
            decision.reason += note;
        }
        let restricted = standing.restriction.map(|it| Decision {
            policy: Some(it.policy.clone()),
            rule: Some(it.rule.clone()),
            reason: RESTRICTED.to_owned(),
            ..decision.clone().under(it.mode)
        });
        weighed.decision = restricted.into_iter().fold(decision, Decision::or_worse);
        weighed
    }
}

impl<'a> Weighed<'a> {
    /// Takes in one policy, and returns its verdict.
    fn add(
        &mut self,
        config: &Config,
        policy: Option<&'a Policy>,
        asked: &Asked,
        owner: &SkillName,
        standing: &Standing<'_>,
    ) -> Decision {
        let judged = config.judge_call(policy, owner, standing.spent, &asked.call);
        self.cost = self.cost.max(judged.cost);
        self.is_over_cap |= judged.is_over_cap;
        self.sanitizers.extend(judged.sanitizer);
        let mut decision = judged.decision;
        let Some(policy) = policy else { return decision };
        // A tool that is kept from a model is not for one that has guessed its name.
        if asked.is_relayed
            && let Some(Some(rule)) = policy.rule_against_offer(owner, &asked.call.tool)
            && rule.is_for_offers()
        {
            decision = decision
                .or_worse(Ruling::of(policy, Some(rule)).decide_call(false, Stage::Inbound));
        }
        let Some(run) = asked.run.as_ref().filter(|_| !policy.sequences.is_empty()) else {
            return decision;
        };
        for (rule, steps) in config.sequences_with(policy, owner, &Action::Call(asked.call.clone()))
        {
            let known = standing.trails.get(&(run.clone(), rule.fingerprint)).map(|it| &it.0);
            if known.unwrap_or(&Default::default()).would_complete(rule, steps, uptime()) {
                decision =
                    Ruling::of(policy, Some(rule)).decide(false, Mode::Allow).or_worse(decision);
            }
            if self.steps.iter().all(|it| it.0.fingerprint != rule.fingerprint) {
                self.steps.push((rule, steps));
            }
        }
        decision
    }
}

impl Service {
    /// Whether the gateway shows a model this tool. `context` has no tool of its own.
    pub(in crate::service) fn is_offered(
        &self,
        tool: &str,
        context: &CallRequest,
        caller: Caller,
    ) -> bool {
        let request = CallRequest {
            stage: Some(Stage::Inbound),
            tool: Some(tool.to_owned()),
            ..context.clone()
        };
        let Ok(asked) = Asked::new(request, caller) else { return false };
        let state = self.state();
        let parties = state.parties(&asked);
        let Ok(policies) = state.policies_for(&state.policy.config, &parties.owner, caller) else {
            return false;
        };
        parties.mode.0 != Mode::Block
            && parties.objection.is_none()
            && policies
                .iter()
                .flatten()
                .all(|it| it.rule_against_offer(&parties.owner, tool).is_none())
    }
}
