//! What the agent does unasked. No verdict waits for any of it.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;

use tokio::io::unix::AsyncFd;
use tokio::time::sleep;

use super::Service;

/// The kernel does not wake the agent for actions that passed.
const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// The least time between two readings of events, in which repeats gather to be folded.
const FOLD_INTERVAL: Duration = Duration::from_millis(20);
pub const REAP_INTERVAL: Duration = Duration::from_millis(250);
const APPROVAL_INTERVAL: Duration = Duration::from_millis(250);
const BASELINE_INTERVAL: Duration = Duration::from_mins(1);
const SAVE_INTERVAL: Duration = Duration::from_secs(5);
const SELF_TEST_INTERVAL: Duration = Duration::from_secs(30);
const EXPIRY_INTERVAL: Duration = Duration::from_millis(500);
const FILE_INTERVAL: Duration = Duration::from_secs(1);

/// What the last tidying left in the maps, and how much had happened by then.
#[derive(Default)]
pub struct Tidied {
    changes: Option<(u64, u64)>,
    pub learned: usize,
    pub sockets: usize,
}

impl Service {
    pub(super) fn start_upkeep(self: &Arc<Self>) -> Result<()> {
        let signals = self.state().reader.signals()?;
        tokio::spawn(self.clone().read_events(signals));
        tokio::spawn(self.clone().send_notices());
        tokio::spawn(self.clone().sweep());
        tokio::spawn(self.clone().follow_workloads());
        tokio::spawn(
            self.clone().every(FILE_INTERVAL, async |service| service.follow_config_map().await),
        );
        tokio::spawn(
            self.clone().every(SAVE_INTERVAL, async |service| {
                drop(service.in_background(Self::tidy).await)
            }),
        );
        tokio::spawn(
            self.clone().every(FILE_INTERVAL, async |service| service.follow_name_service().await),
        );
        tokio::spawn(self.clone().every(EXPIRY_INTERVAL, async |service| {
            if let Err(error) = service.expire().await {
                tracing::error!("cannot remove a skill whose time is up: {error:#}");
            }
        }));
        tokio::spawn(self.clone().every(REAP_INTERVAL, async |service| service.reap()));
        tokio::spawn(self.clone().every(APPROVAL_INTERVAL, async |service| {
            service.tend_approvals(&mut service.state())
        }));
        tokio::spawn(self.clone().every(SAVE_INTERVAL, async |service| {
            service.save_spend();
            service.tend_conduct();
            service.state().forget_old_trails();
        }));
        tokio::spawn(
            self.clone().every(BASELINE_INTERVAL, async |service| service.save_baselines()),
        );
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

    async fn read_events(self: Arc<Self>, [urgent, bulk]: [AsyncFd<OwnedFd>; 2]) {
        loop {
            let is_busy = {
                let state = self.state();
                !state.ledger.launches.is_empty() || !state.calls.is_empty()
            };
            // A sequence is matched after the fact, so the sooner the better.
            let poll =
                if self.state().policy.has_sequences() { Duration::ZERO } else { POLL_INTERVAL };
            tokio::select! {
                Ok(mut ready) = urgent.readable() => ready.clear_ready(),
                Ok(mut ready) = bulk.readable() => ready.clear_ready(),
                () = sleep(poll), if is_busy => {}
                () = self.launched.notified(), if !is_busy => continue,
                else => return,
            }
            self.collect_while(|state| state.reader.is_behind).await;
            sleep(FOLD_INTERVAL).await;
        }
    }

    /// Clears from the kernel's maps what belonged to launches that are gone.
    fn tidy(&self) {
        let (maps, ledger) = (&self.kernel.maps, self.state().ledger.changes);
        let changes = Some((ledger, maps.globals().addresses_learned));
        if self.state().tidied.changes != changes {
            let learned = maps
                .keep_learned(|| self.state().ledger.runs.values().map(|run| run.memory).collect());
            let sockets = maps
                .keep_sockets(|| self.state().ledger.launches.keys().copied().chain([0]).collect());
            self.state().tidied = Tidied { changes, learned, sockets };
        }
    }
}
