//! Tool calls. They have the rules, runs, spend, approvals and events of the kernel's actions, but
//! here the agent decides, and the caller obeys.

mod notices;
mod parties;
mod plans;
mod request;
mod verdict;
mod visits;

use anyhow::Result;
use firewall_common::state::UNKNOWN_SKILL;
use firewall_policy::{Cents, Decision, SkillName, Stage, Verdict, redact_value};
use serde_json::Value;

pub use self::notices::Untold;
pub use self::parties::Claims;
use self::request::Asked;
pub use self::request::Proof;
use self::verdict::{Standing, Weighed};
pub use self::visits::is_visit;
use super::approvals::{Appeal, HeldCall};
use super::{Caller, Service, State};
use crate::kernel::uptime;
use crate::moment::Moment;
use crate::records::{APPROVED, Action, Event};
use crate::views::{CallRequest, CallVerdict};

/// How much of a call's arguments its event keeps.
const LOGGED_BYTES: usize = 4096;
/// Events go to the history in batches, as each write has a cost of its own.
const BATCH: usize = 256;

impl Service {
    /// Judges a call, charges it if it passes, and records it.
    pub async fn evaluate(
        &self,
        request: CallRequest,
        proof: Proof,
        caller: Caller,
    ) -> Result<CallVerdict> {
        self.judge_asked(Asked::new(request, caller)?, proof).await
    }

    /// The same, for a call that the MCP gateway will make if it passes.
    pub(super) async fn evaluate_relayed(
        &self,
        request: CallRequest,
        caller: Caller,
    ) -> Result<CallVerdict> {
        self.judge_asked(
            Asked { is_relayed: true, ..Asked::new(request, caller)? },
            Proof::Sameness,
        )
        .await
    }

    async fn judge_asked(&self, asked: Asked, proof: Proof) -> Result<CallVerdict> {
        self.enter_run(&asked).await?;
        let state = &mut *self.state();
        if state.policy.has_sequences() {
            // Earlier steps may have been the kernel's.
            self.collect_events_in(state);
        }
        for name in asked.named().filter(|it| !it.is_unowned()) {
            // One for which there is no room stays unknown, and so holds the call.
            let _ = self.skill_to_launch(state, name);
        }
        Ok(self.decide(state, asked, &proof))
    }

    fn decide(&self, state: &mut State, asked: Asked, proof: &Proof) -> CallVerdict {
        let (maps, config) = (&self.kernel.maps, state.policy.config.clone());
        let parties = state.parties(&asked);
        let account =
            asked.run.as_ref().and_then(|it| state.ledger.runs.get(it)).map(|it| it.account);
        let mut appeal = None;
        let (weighed, arguments) = loop {
            let spent = account.map(|it| maps.spend(it)).unwrap_or_default();
            let standing = Standing {
                spent,
                restriction: state.restriction_of(&asked),
                trails: &state.trails,
            };
            let mut weighed = state.weigh(&config, &asked, &parties, &standing);
            if weighed.decision.verdict == Verdict::PendingApproval {
                let held = asked.held(&parties.owner);
                weighed.decision = match appeal.get_or_insert_with(|| state.appeal(&held, proof)) {
                    Appeal::Granted(_) => weighed.approved(),
                    Appeal::Rejected(_) => Decision {
                        verdict: Verdict::Deny,
                        reason: "a person has rejected it".to_owned(),
                        ..weighed.decision
                    },
                    Appeal::Waiting(_) | Appeal::Unheard => weighed.decision,
                };
            }
            // The kernel may have charged the run meanwhile.
            let is_due =
                proof.may_be_made(weighed.decision.verdict) && weighed.cost != Cents::default();
            if account
                .filter(|_| is_due)
                .is_none_or(|it| maps.charge_account_at(it, spent, weighed.cost))
            {
                let arguments = weighed.sanitized(&asked.call.arguments);
                break (weighed, arguments);
            }
        };

        let owner = Some(&parties.owner).filter(|it| !it.is_unowned());
        let skill = owner.or(parties.strictest.as_ref().filter(|_| weighed.is_by_mode()));
        let mut event = event_of(&asked, skill, &weighed.decision, arguments.as_ref());
        match appeal {
            Some(Appeal::Granted(id) | Appeal::Rejected(id) | Appeal::Waiting(id)) => {
                event.approval = Some(id)
            }
            Some(Appeal::Unheard) if event.verdict == Verdict::PendingApproval => {
                match state.hold_call(&asked.held(&parties.owner), &event) {
                    Ok(id) => event.approval = Some(id),
                    Err(cause) => event.reason += &format!(" ({cause})"),
                }
            }
            _ => {}
        }
        let verdict = CallVerdict {
            decision: Decision { reason: event.reason.clone(), ..weighed.decision.clone() },
            approval_id: event.approval.clone(),
            arguments: Value::Null,
        };
        if proof.may_be_made(event.verdict) {
            self.pay(state, &asked, &weighed, &event);
        }
        self.tell_of(state, &weighed, event, owner);
        CallVerdict { arguments: asked.returned(arguments), ..verdict }
    }

    /// All but the run's own account, which is charged with the verdict.
    fn pay(&self, state: &mut State, asked: &Asked, weighed: &Weighed<'_>, event: &Event) {
        self.kernel.maps.charge_skill(state.slot_for(event), weighed.cost);
        if let Some(run) = &asked.run {
            state.ledger.charge_outer_runs(run, weighed.cost, &self.kernel.maps);
            weighed.advance(&mut state.trails, run, uptime(), event.verdict.passes());
        }
    }

    fn tell_of(
        &self,
        state: &mut State,
        weighed: &Weighed<'_>,
        event: Event,
        owner: Option<&SkillName>,
    ) {
        self.kernel.maps.count_decision(state.slot_for(&event), event.stage, event.verdict);
        if !event.verdict.passes() {
            state.log(&event);
        }
        let is_quiet =
            event.policy.is_none() && event.verdict == Verdict::Allow && event.approval.is_none();
        if is_quiet && !state.policy.config.observe_mode {
            return;
        }
        let is_at_fault = event.verdict == Verdict::Deny
            && !(weighed.is_by_mode() || weighed.is_over_cap || event.approval.is_some());
        let watched = owner.filter(|_| event.stage != Stage::Inbound);
        let news = watched.map(|skill| self.watch_call(state, skill, &event, is_at_fault));
        if state.calls.is_empty() {
            self.launched.notify_one();
        }
        state.calls.extend([event].into_iter().chain(news.into_iter().flatten()));
        if state.calls.len() >= BATCH {
            self.record(std::mem::take(&mut state.calls));
        }
    }

    /// The verdict that a call would get. It changes nothing.
    pub async fn try_call(
        &self,
        request: CallRequest,
        spent: Cents,
        caller: Caller,
    ) -> Result<CallVerdict> {
        let run = request.run_id.clone();
        let mut plan = self.rehearse(run, vec![request], spent, caller).await?;
        Ok(plan.steps.remove(0))
    }
}

impl State {
    fn slot_for(&self, event: &Event) -> u32 {
        let skill = event.skill.as_ref().and_then(|it| self.registry.skills.get(it));
        skill.map_or(UNKNOWN_SKILL, |it| it.slot)
    }
}

impl Weighed<'_> {
    fn approved(&self) -> Decision {
        let verdict = if self.sanitizers.is_empty() { Verdict::Allow } else { Verdict::Sanitize };
        Decision {
            verdict,
            reason: format!("{APPROVED}{}", self.decision.reason),
            ..self.decision.clone()
        }
    }
}

impl Asked {
    fn held<'a>(&'a self, owner: &'a SkillName) -> HeldCall<'a> {
        HeldCall { owner, run: self.run.as_ref(), identity: self.identity() }
    }
}

/// `sanitized` stands in for the arguments that were given.
fn event_of(
    asked: &Asked,
    skill: Option<&SkillName>,
    decision: &Decision,
    sanitized: Option<&Value>,
) -> Event {
    let (call, Decision { verdict, policy, rule, reason }) = (&asked.call, decision.clone());
    let (arguments, arguments_truncated) =
        redact_value(sanitized.unwrap_or(&call.arguments), LOGGED_BYTES);
    let destination = call.destination.as_ref().map(ToString::to_string);
    Event {
        id: None,
        time: Moment::now(),
        stage: call.stage,
        verdict,
        skill: skill.cloned(),
        run: asked.run.clone(),
        session: asked.session.clone(),
        policy,
        rule,
        reason,
        count: 1,
        pid: asked.caller.pid as u32,
        uid: asked.caller.uid,
        exe: None,
        tool: Some(call.tool.clone()).filter(|it| !it.is_empty()).or(destination.clone()),
        request_id: asked.request.clone(),
        approval: None,
        quarters: Default::default(),
        action: Action::Call { arguments, arguments_truncated, destination },
    }
}
