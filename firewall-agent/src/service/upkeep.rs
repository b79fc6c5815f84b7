//! What the agent does unasked. No verdict waits for any of it.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use firewall_common::state::{Flow, FlowState};
use firewall_policy::{Action, Mode, Subject};
use tokio::io::unix::AsyncFd;
use tokio::time::sleep;

use super::ledger::Launch;
use super::{Service, State};

/// The kernel does not wake the agent for actions that passed.
const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// The least time between two readings of events, in which repeats gather to be folded.
const FOLD_INTERVAL: Duration = Duration::from_millis(20);
pub const REAP_INTERVAL: Duration = Duration::from_millis(250);
const SAVE_INTERVAL: Duration = Duration::from_secs(5);
const SELF_TEST_INTERVAL: Duration = Duration::from_secs(30);

impl Service {
    pub(super) fn start_upkeep(self: &Arc<Self>) -> Result<()> {
        let signal = self.state().reader.signal()?;
        tokio::spawn(self.clone().read_events(signal));
        tokio::spawn(self.clone().sweep());
        tokio::spawn(self.clone().every(REAP_INTERVAL, async |service| service.reap()));
        tokio::spawn(self.clone().every(SAVE_INTERVAL, async |service| service.save_spend()));
        tokio::spawn(
            self.clone().every(SELF_TEST_INTERVAL, async |service| drop(service.health().await)),
        );
        Ok(())
    }

    async fn every<F: Future>(self: Arc<Self>, interval: Duration, work: impl Fn(Arc<Self>) -> F) {
        let mut took = Duration::ZERO;
        loop {
            // With thousands of runs to look at, it still leaves the agent most of its time.
            sleep(interval.max(took * 9)).await;
            let start = Instant::now();
            work(self.clone()).await;
            took = start.elapsed();
        }
    }

    async fn read_events(self: Arc<Self>, signal: AsyncFd<OwnedFd>) {
        loop {
            let is_busy = !self.state().ledger.launches.is_empty();
            tokio::select! {
                Ok(mut ready) = signal.readable() => ready.clear_ready(),
                () = sleep(POLL_INTERVAL), if is_busy => {}
                () = self.launched.notified(), if !is_busy => continue,
                else => return,
            }
            self.collect_events();
            sleep(FOLD_INTERVAL).await;
        }
    }

    /// Has the open connections of some launches judged again.
    pub(super) fn sweep_launches(&self, state: &mut State, is_affected: impl Fn(&Launch) -> bool) {
        let affected = state.ledger.live().filter(|(_, launch)| is_affected(launch));
        state.to_sweep.extend(affected.map(|(id, _)| id));
        self.sweep_wanted.notify_one();
    }

    async fn sweep(self: Arc<Self>) {
        loop {
            self.sweep_wanted.notified().await;
            let launches = std::mem::take(&mut self.state().to_sweep);
            let sweep =
                move |service: &Self| launches.into_iter().for_each(|id| service.sweep_one(id));
            let _ = self.in_background(sweep).await;
        }
    }

    fn sweep_one(&self, id: u64) {
        let cgroup = self.state().ledger.launches.get(&id).and_then(|launch| launch.cgroup.clone());
        if let Some(cgroup) = cgroup {
            self.kernel.reset_flows(&cgroup, |flow| self.forbids(flow).unwrap_or(false));
        }
    }

    /// Whether the kernel would drop the connection's next packet.
    fn forbids(&self, flow: &Flow) -> Option<bool> {
        let state = self.state();
        let launch = state.ledger.launches.get(&flow.actor.cgroup)?;
        let mode = state.registry.skills.get(&launch.skill)?.mode();
        Some(match FlowState::from_byte(flow.state) {
            FlowState::Cut => true,
            FlowState::Unconnected | FlowState::Unjudged => mode != Mode::Allow,
            FlowState::Open => {
                let spent = self.kernel.maps.spend(state.ledger.runs.get(&launch.run)?.account);
                let subject = Subject { skill: &launch.skill, mode, spent };
                !state
                    .policy
                    .config
                    .evaluate(subject, &Action::Continue(flow.peer))
                    .verdict
                    .passes()
            }
        })
    }
}
