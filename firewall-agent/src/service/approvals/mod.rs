//! Held actions. The kernel holds them and consumes the grants; this keeps a record of each, and
//! carries the answers down.

mod answers;
mod calls;
mod grants;
mod holding;
mod notices;

use std::collections::HashMap;
use std::hash::Hasher;
use std::time::Duration;

use anyhow::Result;
use firewall_common::grant::{GrantKey, Scopes};
use firewall_policy::{ApprovalId, RunId, SkillName};
use siphasher::sip::SipHasher24;
use tokio::sync::watch;

pub use self::calls::{Appeal, HeldCall};
use crate::store::{Approval, Document, Settings};
use crate::views::ApprovalState;

#[derive(Default)]
pub struct Desk {
    /// The key of fingerprints and scopes. Zeros if nobody can approve.
    secret: [u64; 2],
    /// Those that wait for an answer, and those whose answer the kernel has.
    open: Vec<Approval>,
    /// By run and action, for events that were on their way meanwhile.
    settled: HashMap<GrantKey, Settled>,
    changed: watch::Sender<()>,
}

/// An action that has just stopped waiting.
struct Settled {
    /// Since boot.
    time: Duration,
    /// `None` if there was no room for its record.
    approval: Option<ApprovalId>,
    /// Whether the connections that wait for it are to be reset.
    fails: bool,
}

impl Desk {
    pub fn restore(settings: &Settings) -> Result<Self> {
        let stored = settings.document(Document::SECRET)?;
        let secret = stored.unwrap_or_else(|| rand::random::<[u64; 2]>().map(|half| half | 1));
        if stored.is_none() {
            settings.save_document(Document::SECRET, &secret)?;
        }
        Ok(Self { secret, open: settings.open_approvals()?, ..Self::default() })
    }

    /// `outer` has those of the launch that it is nested in.
    pub fn scopes(&self, outer: Option<Scopes>, skill: &SkillName, run: &RunId) -> Scopes {
        let skill = self.scope("skill", outer.map_or(0, |it| it.skill), skill.as_str());
        Scopes { ticket: 0, run: self.scope("run", skill, run.as_str()), skill }
    }

    /// It is for the launches of one skill, as `skill_scope` is part of it.
    pub fn ticket(&self, id: &ApprovalId, skill_scope: u64) -> u64 {
        self.scope("ticket", skill_scope, id.as_str())
    }

    fn scope(&self, kind: &str, within: u64, name: &str) -> u64 {
        let mut hasher = SipHasher24::new_with_keys(self.secret[0], self.secret[1]);
        hasher.write(format!("{kind} {within} {name}").as_bytes());
        hasher.finish() | 1
    }

    pub fn pending(&self) -> impl Iterator<Item = &Approval> {
        self.open.iter().filter(|it| it.state == ApprovalState::Pending)
    }

    pub fn grants(&self) -> usize {
        self.open.iter().filter(|it| it.grant.is_some()).count()
    }

    /// Whether a connection that waits for this action is to fail now.
    pub fn has_failed(&self, key: GrantKey) -> bool {
        self.settled.get(&key).is_some_and(|it| it.fails)
    }

    fn position(&self, id: &ApprovalId) -> Option<usize> {
        self.open.iter().position(|it| it.id == *id)
    }
}
