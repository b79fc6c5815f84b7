//! From a held action to its one record.

use std::time::Duration;

use firewall_common::event::{Header, Hold};
use firewall_common::grant::GrantKey;
use firewall_policy::{ApprovalId, Mode, Ruling};

use super::Settled;
use crate::kernel::uptime;
use crate::records::Event;
use crate::service::State;
use crate::store::Approval;
use crate::views::ApprovalState;

/// Pending records of one skill, with the skills that it launches.
const MAX_PENDING: usize = 64;
/// Of all skills, with the answers that are still in force.
const MAX_OPEN: usize = 8192;
const MAX_SETTLED: usize = 4 * MAX_OPEN;
const NO_ROOM: &str = "too many approvals are pending, so it gets none";
/// A SYN can be judged before an answer, and be stamped after it.
const STAMP_DELAY: Duration = Duration::from_millis(100);

impl State {
    /// Returns the record of a held action, or why it has none. It stays held in either case.
    pub(in crate::service) fn hold(
        &mut self,
        header: &Header,
        event: &Event,
    ) -> Result<ApprovalId, &'static str> {
        let new = self.draft_approval(header, event).ok_or("its run is over")?;
        let key = GrantKey { scope: new.run_scope, action: new.action };
        if let Some(settled) = self.desk.settled.get(&key) {
            let delay = if header.is_reminder() { STAMP_DELAY } else { Duration::ZERO };
            let is_earlier = Duration::from_nanos(header.time) <= settled.time + delay;
            if settled.fails && header.is_reminder() {
                self.to_sweep.insert(header.actor.cgroup);
            }
            if is_earlier || settled.fails && header.is_reminder() {
                return settled.approval.clone().ok_or(NO_ROOM);
            }
        }

        let attempts = if header.is_reminder() { 0 } else { event.count };
        if let Some(index) = self.desk.open.iter().position(|it| self.stands_for(it, &new)) {
            let known = &mut self.desk.open[index];
            known.attempts += attempts;
            if known.state == ApprovalState::Pending && known.run_scope != new.run_scope {
                (known.run, known.is_run_named) = (new.run, new.is_run_named);
                known.run_scope = new.run_scope;
                self.keep_approval(index);
            }
            return Ok(self.desk.open[index].id.clone());
        }

        let filed = self.file(new);
        if filed == Err(NO_ROOM) && header.is_reminder() && self.desk.settled.len() < MAX_SETTLED {
            self.desk.settled.insert(key, Settled { time: uptime(), approval: None, fails: true });
            self.to_sweep.insert(header.actor.cgroup);
        }
        filed
    }

    /// Stores a new record, within the bounds.
    pub(super) fn file(&mut self, new: Approval) -> Result<ApprovalId, &'static str> {
        if self.desk.open.len() >= MAX_OPEN
            || self.desk.pending().filter(|it| it.owner == new.owner).count() >= MAX_PENDING
        {
            return Err(NO_ROOM);
        }
        self.settings.save_approval(&new).map_err(|error| {
            tracing::error!("a held action has no approval: {error:#}");
            "its approval could not be stored"
        })?;
        tracing::info!(approval = %new.id, skill = %new.owner, attempt = new.event.attempt(), "action held");
        let id = new.id.clone();
        self.desk.settled.remove(&GrantKey { scope: new.run_scope, action: new.action });
        self.desk.open.push(new);
        self.desk.changed.send_replace(());
        Ok(id)
    }

    /// A retry is often a new run, so a record passes from a run that nobody can join again.
    fn stands_for(&self, known: &Approval, new: &Approval) -> bool {
        let is_same = (known.action, known.skill_scope, known.is_admission)
            == (new.action, new.skill_scope, new.is_admission);
        is_same
            && match known.state {
                _ if known.is_admission => known.used.is_none() && known.content == new.content,
                ApprovalState::Pending => known.run_scope == new.run_scope || self.is_orphan(known),
                _ => false,
            }
    }

    pub(super) fn is_orphan(&self, approval: &Approval) -> bool {
        !approval.is_run_named && !self.ledger.is_live(&approval.run)
    }

    fn draft_approval(&self, header: &Header, event: &Event) -> Option<Approval> {
        let chain: Vec<_> = self.ledger.chain(header.actor.cgroup).map(|it| it.1).collect();
        let (launch, outermost) = (chain.first()?, chain.last()?);
        let (skill, run) =
            (self.registry.skills.get(&launch.skill)?, self.ledger.runs.get(&launch.run)?);
        let is_by_mode = header.level == 0 && Mode::from_byte(header.mode) == Mode::Quarantine;
        Some(Approval {
            is_run_named: run.record.is_named,
            held_for: chain.get(usize::from(header.level))?.skill.clone(),
            ruling: self.ruling_of(header, event),
            is_admission: header.is_launch != 0 && is_by_mode && skill.mode() == Mode::Quarantine,
            content: skill.record.as_ref().map(|it| it.report.content_hash.clone()),
            action: header.action,
            run_scope: launch.scopes.run,
            skill_scope: launch.scopes.skill,
            ..Approval::pending(
                event,
                launch.run.clone(),
                &outermost.skill,
                self.policy.config.approval_timeout,
            )
        })
    }

    /// The kernel knows nothing of the sequence rule that restricts a run.
    fn ruling_of(&self, header: &Header, event: &Event) -> Option<Ruling> {
        let id = event.rule.as_ref()?;
        self.legend.get(&header.rule).filter(|it| it.rule == event.rule).cloned().or_else(|| {
            let policy = self.policy.config.policy_named(event.policy.as_ref()?)?;
            Some(Ruling::of(policy, Some(policy.rule(id)?)))
        })
    }

    /// The approval whose grant an action has used.
    pub(in crate::service) fn note_use(&mut self, header: &Header) -> Option<ApprovalId> {
        let scopes = self.ledger.launches.get(&header.actor.cgroup)?.scopes;
        let with = |scope| {
            let is_it = |it: &Approval| it.action == header.action && it.grant == Some(scope);
            self.desk.open.iter().position(is_it)
        };
        (header.hold == Hold::Approved as u8).then_some(())?;
        let index = [scopes.ticket, scopes.run, scopes.skill].into_iter().find_map(with)?;
        self.mark_used(index);
        Some(self.desk.open[index].id.clone())
    }
}
