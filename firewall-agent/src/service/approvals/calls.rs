//! Held tool calls. No kernel sees one, so the agent uses up their grants itself.

use firewall_policy::{ApprovalId, Ruling, RunId, SkillName};

use super::grants::reach_of;
use crate::moment::Moment;
use crate::records::Event;
use crate::service::State;
use crate::service::calls::Proof;
use crate::store::Approval;
use crate::views::{ApprovalState, Reach};

pub struct HeldCall<'a> {
    pub owner: &'a SkillName,
    pub run: Option<&'a RunId>,
    /// What tells it from every other call.
    pub identity: String,
}

pub enum Appeal {
    Granted(ApprovalId),
    Rejected(ApprovalId),
    /// For an answer, or to be sent with the id of the one that it has.
    Waiting(ApprovalId),
    Unheard,
}

impl State {
    /// The call's fingerprint, and the scopes of its run and its skill.
    fn keys_of(&self, call: &HeldCall<'_>) -> (u64, u64, u64) {
        let skill = self.desk.scope("calls", 0, call.owner.as_str());
        let run = self.desk.scope("run", skill, call.run.map_or("", RunId::as_str));
        (self.desk.scope("call", skill, &call.identity), run, skill)
    }

    /// A single use is stored before it is made.
    pub(in crate::service) fn appeal(&mut self, call: &HeldCall<'_>, proof: &Proof) -> Appeal {
        let ((action, run, _), now) = (self.keys_of(call), Moment::now());
        let is_shown = |it: &Approval| match proof {
            Proof::Id(id) => id.as_ref() == Some(&it.id),
            Proof::Sameness | Proof::Prompt => true,
        };
        let is_unused = |it: &Approval| reach_of(it) == Some(Reach::Once) && it.used.is_none();
        let find = |is_it: &dyn Fn(&Approval) -> bool| {
            self.desk
                .open
                .iter()
                .position(|it| it.action == action && it.is_open() && it.expires > now && is_it(it))
        };
        let rejected = find(&|it| it.state == ApprovalState::Rejected && it.run_scope == run);
        let granted = find(&|it| match reach_of(it) {
            Some(Reach::Run) => it.run_scope == run,
            Some(Reach::Time) => true,
            _ => is_unused(it) && is_shown(it),
        });
        let waiting = find(&|it| {
            (it.state == ApprovalState::Pending || is_unused(it))
                && (it.run_scope == run || is_shown(it))
        });
        if let Some(index) = rejected {
            return Appeal::Rejected(self.desk.open[index].id.clone());
        }
        if let Some(index) = granted.filter(|&it| self.use_grant(it)) {
            return Appeal::Granted(self.desk.open[index].id.clone());
        }
        if let Some(index) = waiting {
            self.desk.open[index].attempts += 1;
            return Appeal::Waiting(self.desk.open[index].id.clone());
        }
        let Proof::Id(Some(id)) = proof else { return Appeal::Unheard };
        match self.settings.approval(id) {
            Ok(Some(it)) if it.action == action && it.state == ApprovalState::Rejected => {
                Appeal::Rejected(it.id)
            }
            _ => Appeal::Unheard,
        }
    }

    fn use_grant(&mut self, index: usize) -> bool {
        let approval = &mut self.desk.open[index];
        if reach_of(approval) == Some(Reach::Run) {
            approval.expires = Moment::now().plus(self.policy.config.approval_timeout);
        }
        if approval.used.is_none() {
            approval.used = Some(Moment::now());
            if let Err(error) = self.settings.save_approval(approval) {
                tracing::error!("an approved call stays held: {error:#}");
                approval.used = None;
            }
        }
        approval.used.is_some()
    }

    /// Returns its record, or why it has none. It stays held in either case.
    pub(in crate::service) fn hold_call(
        &mut self,
        call: &HeldCall<'_>,
        event: &Event,
    ) -> Result<ApprovalId, &'static str> {
        let (action, run_scope, skill_scope) = self.keys_of(call);
        let policy = event.policy.as_ref().and_then(|it| self.policy.config.policy_named(it));
        let rule = policy.zip(event.rule.as_ref()).and_then(|(policy, id)| policy.rule(id));
        let owner = event.actor().unwrap_or(call.owner);
        let run = call.run.cloned().unwrap_or_else(|| RunId::numbered(rand::random()));
        self.file(Approval {
            ruling: policy.filter(|_| rule.is_some()).map(|it| Ruling::of(it, rule)),
            action,
            run_scope,
            skill_scope,
            ..Approval::pending(event, run, owner, self.policy.config.approval_timeout)
        })
    }
}
