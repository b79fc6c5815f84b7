//! What people see of approvals, and how they answer.

use std::time::Duration;

use anyhow::{Context, Result};
use firewall_common::event::Deed;
use firewall_policy::{ApprovalId, RunId, redact_tokens};
use serde_json::json;

use super::grants::reach_of;
use crate::moment::{Moment, Period};
use crate::records::Action;
use crate::refusal::{Kind, require};
use crate::service::{Caller, LaunchRequest, Service, State};
use crate::store::{Answered, Approval};
use crate::views::{Answer, ApprovalState, ApprovalView, Choice, Page, Paging, Reach};

const MAX_PERIOD: Duration = Duration::from_hours(30 * 24);
const MAX_REASON_BYTES: usize = 1024;
/// How long a rejected action is denied, so that a program's own retries ask nobody again.
const REFUSAL: Duration = Duration::from_mins(1);

impl Service {
    /// Newest first.
    pub fn approvals(
        &self,
        only: Option<ApprovalState>,
        paging: Paging,
    ) -> Result<Page<ApprovalView>> {
        let state = &mut *self.state();
        self.collect_events_in(state);
        self.tend_approvals(state);
        let stored = state.settings.approvals(only, paging.before(), paging.fetched())?;
        Ok(paging.page(stored.into_iter().map(|(cursor, it)| (cursor, state.approval_view(it)))))
    }

    pub fn approval(&self, id: &ApprovalId) -> Result<ApprovalView> {
        let state = &mut *self.state();
        self.tend_approvals(state);
        Ok(state.approval_view(state.find_approval(id)?))
    }

    /// Returns once it is no longer pending.
    pub async fn await_answer(&self, id: &ApprovalId) -> Result<ApprovalState> {
        let mut changed = self.state().desk.changed.subscribe();
        while self.state().desk.pending().any(|it| it.id == *id) {
            changed.changed().await?;
        }
        Ok(self.approval(id)?.state)
    }

    /// On return it is stored, and in the kernel.
    pub fn answer(&self, id: &ApprovalId, answer: Answer, caller: Caller) -> Result<ApprovalView> {
        let reach = reach_asked(&answer)?;
        let state = &mut *self.state();
        self.tend_approvals(state);
        let old = state.find_approval(id)?;
        let index = state.desk.position(id).filter(|_| old.state == ApprovalState::Pending);
        let index = index.ok_or_else(|| {
            Kind::Conflict.says(format!(
                "the approval {id} is already {}",
                state.approval_view(old.clone()).state
            ))
        })?;

        // One call of `getaddrinfo` asks twice.
        let is_lookup = matches!(old.event.action, Action::Egress { kind: Deed::Lookup, .. });
        let reach = if is_lookup && reach == Reach::Once { Reach::Run } else { reach };
        let (time, timeout) = (Moment::now(), state.policy.config.approval_timeout);
        let (outcome, scope, lasts) = match (answer.decision, answer.period) {
            (Choice::Rejected, _) => (ApprovalState::Rejected, old.run_scope, REFUSAL),
            (Choice::Approved, Some(Period(period))) => {
                (ApprovalState::Approved, old.skill_scope, period)
            }
            (Choice::Approved, None) => (ApprovalState::Approved, old.run_scope, timeout),
        };
        let ticket =
            (outcome == ApprovalState::Approved).then(|| state.desk.ticket(id, old.skill_scope));
        let reason = answer.reason.as_deref().map(redact_tokens);
        let new = Approval {
            state: outcome,
            grant: if old.is_admission { ticket } else { Some(scope) },
            expires: time.plus(lasts),
            answer: Some(Answered { time, by: caller.to_string(), reach, reason: reason.clone() }),
            ..old
        };
        // A grant for the whole skill answers its other runs too.
        let is_covered = |it: &Approval| {
            it.id != *id
                && !it.is_admission
                && it.state == ApprovalState::Pending
                && (it.action, Some(it.skill_scope)) == (new.action, new.grant)
        };
        let covered = state.desk.open.iter().enumerate().filter(|it| is_covered(it.1));
        let mut changes: Vec<_> = covered
            .map(|(index, it)| {
                (
                    index,
                    Approval {
                        state: outcome,
                        answer: new.answer.clone(),
                        expires: new.expires,
                        ..it.clone()
                    },
                )
            })
            .collect();
        changes.push((index, new.clone()));
        let detail = json!({
            "skill": new.event.skill, "run": new.run, "action": new.event.attempt(),
            "reach": reach_of(&new), "expires": new.expires, "reason": reason,
        });
        state.settings.atomically(|| {
            changes.iter().try_for_each(|it| state.settings.save_approval(&it.1))?;
            state.settings.audit(&caller.did(&format!("approval.{outcome}"), id, detail), None)
        })?;

        let mut enforced = Ok(());
        for (index, approval) in changes {
            enforced = enforced.and(state.enforce(&self.kernel.maps, index, approval));
            state.settle(index);
        }
        self.tend_approvals(state);
        tracing::info!(approval = %id, state = %outcome, by = %caller, "approval answered");
        enforced.context("the answer is stored, but not in force")?;
        Ok(state.approval_view(new))
    }

    /// Checks the approval that a launch names. Returns the run that it is for.
    pub(in crate::service) fn redeem(
        &self,
        id: &ApprovalId,
        request: &LaunchRequest,
    ) -> Result<Option<RunId>> {
        let state = &mut *self.state();
        self.tend_approvals(state);
        let approval = state.find_approval(id).map_err(|error| Kind::Forbidden.says(error))?;
        let (reach, skill) = (reach_of(&approval), &request.skill);
        let content = state.registry.skills.get(skill).and_then(|it| it.record.as_ref());
        let fault = match approval.state {
            _ if approval.event.skill.as_ref() != Some(skill) => "is for another skill",
            ApprovalState::Pending => return Ok(None),
            ApprovalState::Rejected => "was rejected",
            _ if reach == Some(Reach::Once) && approval.used.is_some() => "has been used",
            _ if approval.content.as_ref() != content.map(|it| &it.report.content_hash) => {
                "is from before the skill's files changed"
            }
            _ if approval.expires <= Moment::now()
                || approval.is_admission && approval.grant.is_none() =>
            {
                "has expired"
            }
            _ if reach == Some(Reach::Run)
                && request.run.as_ref().is_some_and(|it| *it != approval.run) =>
            {
                "is for another run"
            }
            _ => return Ok((reach != Some(Reach::Time)).then_some(approval.run)),
        };
        Err(Kind::Forbidden.says(format!("the approval {id} {fault}")))
    }
}

fn reach_asked(answer: &Answer) -> Result<Reach> {
    let is_short = answer.reason.as_ref().is_none_or(|it| it.len() <= MAX_REASON_BYTES);
    require!(Invalid, is_short, "the reason is longer than {MAX_REASON_BYTES} bytes");
    let reach = match (answer.run, answer.period) {
        (false, None) => Reach::Once,
        (true, None) => Reach::Run,
        (run, Some(Period(period))) => {
            require!(Invalid, !run, "an approval is for its run or for a time, not both");
            require!(Invalid, period <= MAX_PERIOD, "an approval can last 30 days at most");
            Reach::Time
        }
    };
    let is_meant = reach == Reach::Once || answer.decision == Choice::Approved;
    require!(Invalid, is_meant, "a rejection takes neither `run` nor `for`");
    Ok(reach)
}

impl State {
    fn find_approval(&self, id: &ApprovalId) -> Result<Approval> {
        match self.desk.position(id) {
            Some(index) => Ok(self.desk.open[index].clone()),
            None => self.settings.approval(id)?.ok_or_else(|| {
                Kind::NotFound.says(format!(
                    "no approval has the id {id}; `skillwall approvals --all` shows them"
                ))
            }),
        }
    }

    pub(super) fn approval_view(&self, stored: Approval) -> ApprovalView {
        let approval = match self.desk.position(&stored.id) {
            Some(index) => self.desk.open[index].clone(),
            // Its end could not be stored.
            None if stored.state == ApprovalState::Pending => {
                Approval { state: ApprovalState::Expired, ..stored }
            }
            None => stored,
        };
        let (reach, rule_changed) = (reach_of(&approval), self.has_rule_changed(&approval));
        let Approval {
            id, state, event, attempts, run, is_admission, expires, answer, used, ..
        } = approval;
        ApprovalView {
            id,
            state,
            skill: event.skill.clone(),
            run,
            session: event.session.clone(),
            action: event.attempt(),
            policy: event.policy.clone(),
            rule: event.rule.clone(),
            rule_changed,
            reason: event.reason.clone(),
            is_launch: is_admission,
            attempts,
            created: event.time,
            expires,
            decided: answer.as_ref().map(|it| it.time),
            decided_by: answer.as_ref().map(|it| it.by.clone()),
            decision_reason: answer.and_then(|it| it.reason),
            reach,
            used,
            event,
        }
    }

    fn has_rule_changed(&self, approval: &Approval) -> bool {
        approval.ruling.as_ref().is_some_and(|ruling| {
            let policy = self.policy.config.policy_of(&approval.held_for);
            let policy = policy.filter(|it| Some(&it.name) == ruling.policy.as_ref());
            let rule = policy.zip(ruling.rule.as_ref()).and_then(|(policy, id)| policy.rule(id));
            rule.map(|it| it.fingerprint) != ruling.fingerprint
        })
    }
}
