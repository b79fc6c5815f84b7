//! Keeps the kernel's grants in step with the records. A grant is stored before it is written, and
//! only the kernel knows whether it is spent.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::Result;
use firewall_common::grant::{Grant, GrantKey};
use firewall_policy::SkillName;

use super::Settled;
use crate::kernel::{Maps, uptime};
use crate::moment::Moment;
use crate::service::{Service, State};
use crate::store::Approval;
use crate::views::{ApprovalState, Reach};

/// How long a record stays at hand for the events that concern it.
const AFTERMATH: Duration = Duration::from_secs(2);

fn key_of(approval: &Approval) -> Option<GrantKey> {
    Some(GrantKey { scope: approval.grant?, action: approval.action })
}

pub(super) fn reach_of(approval: &Approval) -> Option<Reach> {
    approval
        .answer
        .as_ref()
        .filter(|_| approval.state == ApprovalState::Approved)
        .map(|it| it.reach)
}

fn write(maps: &Maps, approval: &Approval) -> Result<()> {
    let Some(key) = key_of(approval) else { return Ok(()) };
    let end = (uptime() + approval.expires.since(Moment::now())).as_nanos() as u64;
    let (uses, until) = match reach_of(approval) {
        None => (Grant::REFUSED, end),
        Some(Reach::Once) => (Grant::ONCE, end),
        Some(Reach::Time) => (Grant::MANY, end),
        Some(Reach::Run) => (Grant::MANY, u64::MAX),
    };
    maps.put_grant(key, Grant { uses, until })
}

impl State {
    /// At a start. In maps that are new, nothing tells whether a single use has been made.
    pub(in crate::service) fn adopt_grants(&mut self, maps: &Maps) -> Result<()> {
        let are_new = maps.globals().secret != self.desk.secret;
        let wanted: HashSet<_> = self.desk.open.iter().filter_map(key_of).collect();
        maps.granted()
            .into_iter()
            .filter(|it| !wanted.contains(it))
            .for_each(|it| maps.remove_grant(it));
        for approval in &mut self.desk.open {
            let may_be_spent = approval.used.is_some() || are_new && !approval.is_admission;
            if reach_of(approval) == Some(Reach::Once) && may_be_spent {
                approval.expires = Moment::now();
            } else if key_of(approval).is_some_and(|key| maps.grant(key).is_none()) {
                write(maps, approval)?;
            }
        }
        maps.set_secret(self.desk.secret);
        Ok(())
    }

    /// Puts in force what is stored already. It replaces any other answer under its key.
    pub(super) fn enforce(&mut self, maps: &Maps, index: usize, approval: Approval) -> Result<()> {
        let key = key_of(&approval);
        if let Some(other) = self.desk.open.iter().position(|it| key.is_some() && key_of(it) == key)
        {
            self.withdraw(maps, other);
        }
        let written = write(maps, &approval);
        key_of(&std::mem::replace(&mut self.desk.open[index], approval))
            .inspect(|&it| maps.remove_grant(it));
        written
    }

    /// It has stopped waiting. Unless it is approved, its connections are reset.
    pub(super) fn settle(&mut self, index: usize) {
        let approval = &self.desk.open[index];
        let fails = approval.state != ApprovalState::Approved;
        let key = GrantKey { scope: approval.run_scope, action: approval.action };
        let settled = Settled { time: uptime(), approval: Some(approval.id.clone()), fails };
        self.desk.settled.insert(key, settled);
        if fails {
            self.to_sweep.extend(
                self.ledger.live().filter(|it| it.1.scopes.run == key.scope).map(|it| it.0),
            );
        }
        self.desk.changed.send_replace(());
    }

    /// For a change that holds whether or not it can be stored.
    pub(super) fn keep_approval(&self, index: usize) {
        if let Err(error) = self.settings.save_approval(&self.desk.open[index]) {
            tracing::error!("{error:#}");
        }
    }

    pub(super) fn mark_used(&mut self, index: usize) {
        if self.desk.open[index].used.is_none() {
            self.desk.open[index].used = Some(Moment::now());
            self.keep_approval(index);
        }
    }

    fn is_spent(&self, maps: &Maps, index: usize) -> bool {
        key_of(&self.desk.open[index])
            .and_then(|key| maps.grant(key))
            .is_some_and(|it| it.uses == Grant::SPENT)
    }

    fn withdraw(&mut self, maps: &Maps, index: usize) {
        let (key, is_spent) = (key_of(&self.desk.open[index]), self.is_spent(maps, index));
        let approval = &mut self.desk.open[index];
        (approval.used, approval.grant) = (approval.used.or(is_spent.then(Moment::now)), None);
        self.keep_approval(index);
        key.inspect(|&key| maps.remove_grant(key));
    }

    /// What was held or granted under a name is not for its next owner.
    pub(in crate::service) fn void_approvals(&mut self, maps: &Maps, skill: &SkillName) {
        for index in 0..self.desk.open.len() {
            let approval = &mut self.desk.open[index];
            if approval.concerns(skill) {
                approval.expires = Moment::now();
                self.lapse(maps, index);
            }
        }
        self.desk.open.retain(Approval::is_open);
    }

    /// Takes back what was approved, as before a reason for more care. What waits goes on waiting.
    pub(in crate::service) fn revoke_grants(
        &mut self,
        maps: &Maps,
        is_affected: impl Fn(&Approval) -> bool,
    ) {
        for index in 0..self.desk.open.len() {
            let approval = &mut self.desk.open[index];
            if approval.state == ApprovalState::Approved && is_affected(approval) {
                approval.expires = Moment::now();
                self.withdraw(maps, index);
            }
        }
        self.desk.open.retain(Approval::is_open);
    }

    fn lapse(&mut self, maps: &Maps, index: usize) {
        if self.desk.open[index].state == ApprovalState::Pending {
            self.desk.open[index].state = ApprovalState::Expired;
            self.settle(index);
        }
        self.withdraw(maps, index);
    }

    /// Notes what was used, ends what is due, and hands on what a finished run has left.
    pub(super) fn tend(&mut self, maps: &Maps) {
        let now = Moment::now();
        for index in 0..self.desk.open.len() {
            if self.is_spent(maps, index) {
                self.mark_used(index);
            }
            let approval = &mut self.desk.open[index];
            let reach = reach_of(approval);
            if reach == Some(Reach::Run) && self.ledger.is_live(&approval.run) {
                approval.expires = now.plus(self.policy.config.approval_timeout);
            }
            let is_used_up = reach == Some(Reach::Once)
                && approval.used.is_some_and(|it| now.since(it) > AFTERMATH);
            if approval.expires <= now || is_used_up {
                // Until its use is stored, only the spent grant keeps a restart from renewing it.
                if !self.is_spent(maps, index)
                    || self.settings.save_approval(&self.desk.open[index]).is_ok()
                {
                    self.lapse(maps, index);
                }
            } else if let Err(error) = self.hand_on(maps, index) {
                tracing::error!("{error:#}");
            }
        }
        self.desk.open.retain(Approval::is_open);
        let reached = self.reader.reached;
        self.desk.settled.retain(|_, it| it.time + AFTERMATH > reached);
    }

    /// A single use that an ended run has left goes to its retry, whichever run that is.
    fn hand_on(&mut self, maps: &Maps, index: usize) -> Result<()> {
        let approval = &self.desk.open[index];
        let is_left = reach_of(approval) == Some(Reach::Once)
            && approval.grant == Some(approval.run_scope)
            && approval.used.is_none()
            && self.is_orphan(approval);
        let key = GrantKey { scope: approval.skill_scope, action: approval.action };
        if !is_left || maps.grant(key).is_some_and(|it| it.uses != Grant::SPENT) {
            return Ok(());
        }
        let moved = Approval { grant: Some(key.scope), ..approval.clone() };
        self.settings.save_approval(&moved)?;
        self.enforce(maps, index, moved)
    }
}

impl Service {
    pub(in crate::service) fn tend_approvals(&self, state: &mut State) {
        state.tend(&self.kernel.maps);
        self.start_sweep(state);
    }
}
