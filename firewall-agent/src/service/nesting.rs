//! Launches from inside a run. The kernel holds each to every skill around it; the limits here keep
//! its caller, whom nobody trusts, away from other runs.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use firewall_common::state::MAX_DEPTH;
use firewall_policy::RunId;
use procfs::process::Process;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Service;
use super::ledger::{Launch, Ledger};
use crate::kernel::Whereabouts;
use crate::store;

/// Live launches inside one that is not nested.
const MAX_NESTED: usize = 64;
/// Skills that those launches can have recorded as auto-detected.
const MAX_DETECTIONS: usize = 8;

pub struct Nesting {
    /// For connections that have not started a launch yet.
    turns: Arc<Semaphore>,
    detections: usize,
}

impl Default for Nesting {
    fn default() -> Self {
        Self { turns: Semaphore::new(MAX_NESTED).into(), detections: 0 }
    }
}

impl Ledger {
    fn nesting_around(&mut self, id: u64) -> Result<&mut Nesting> {
        let outermost = self.chain(id).last().map(|(id, _)| id);
        Ok(&mut outermost
            .and_then(|id| self.launches.get_mut(&id))
            .context("the caller's run is over")?
            .nesting)
    }

    pub fn count_detection(&mut self, caller: u64) -> Result<()> {
        let nesting = self.nesting_around(caller)?;
        nesting.detections += 1;
        ensure!(
            nesting.detections <= MAX_DETECTIONS,
            "the skill is not registered, and this run has named {MAX_DETECTIONS} such skills already"
        );
        Ok(())
    }

    /// The launch `outer`, if it may start one for the run `id`.
    pub fn check_nesting(
        &self,
        outer: u64,
        id: &RunId,
        stored: Option<&store::Run>,
    ) -> Result<&Launch> {
        let chain: Vec<_> = self.chain(outer).collect();
        let (_, launch) =
            chain.first().filter(|it| it.1.cgroup.is_some()).context("the caller's run is over")?;
        ensure!(chain.len() < MAX_DEPTH, "runs can be nested only {MAX_DEPTH} deep");
        let outermost = chain.last().map_or(outer, |it| it.0);
        ensure!(
            self.nested_in(outermost).len() < MAX_NESTED,
            "a run can have only {MAX_NESTED} nested launches at once"
        );
        let known = self.runs.get(id).map(|run| &run.record).or(stored);
        ensure!(
            *id == launch.run || known.is_none_or(|run| run.parent.as_ref() == Some(&launch.run)),
            "the run id \"{id}\" is another's; a nested launch takes a new one, or that of its own run"
        );
        Ok(launch)
    }

    /// The live launches inside a launch, the innermost first.
    pub fn nested_in(&self, outer: u64) -> Vec<u64> {
        let depth = |&id: &u64| Some((self.chain(id).skip(1).position(|it| it.0 == outer)?, id));
        let mut inside: Vec<_> = self.nested.iter().filter_map(depth).collect();
        inside.sort_unstable();
        inside.into_iter().rev().map(|(_, id)| id).collect()
    }
}

impl Service {
    /// Bounds the connections that a run holds open.
    pub fn take_turn(&self, caller: u64) -> Result<OwnedSemaphorePermit> {
        let turns = self.state().ledger.nesting_around(caller)?.turns.clone();
        turns.try_acquire_owned().context("too many nested launches are starting at once")
    }

    pub fn whereabouts(&self, process: &Process) -> Result<Whereabouts> {
        self.kernel.whereabouts(process)
    }

    /// Whether `pid` is the wrapper of a launch, or of the outermost one around it.
    pub fn is_wrapper_of(&self, launch: u64, pid: i32) -> bool {
        let leader = self.state().ledger.chain(launch).last().and_then(|(_, launch)| launch.leader);
        leader.is_some_and(|leader| leader.is_child_of(pid))
    }
}
