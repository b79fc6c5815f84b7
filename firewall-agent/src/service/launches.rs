//! The life of a launch, as its wrapper drives it: open, start, finish.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use firewall_common::state::{self, Origin};
use firewall_policy::{ApprovalId, Mode, RequestId, RunId, SessionId, SkillName, Verdict};
use procfs::process::Process;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use super::ledger::{Launch, Run};
use super::workloads::PodName;
use super::{Caller, Confirmation, Service, State, Terms};
use crate::kernel::process::{self, Identity};
use crate::kernel::{Cgroup, Whereabouts, padded};
use crate::records::Denial;
use crate::{exit, store};

/// How many denials may wait for a wrapper. It misses further ones; the history does not.
const WAITING_DENIALS: usize = 256;

pub type Denials = mpsc::Receiver<Box<Denial>>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LaunchRequest {
    pub skill: SkillName,
    pub run: Option<RunId>,
    pub session: Option<SessionId>,
    pub request: Option<RequestId>,
    pub approval: Option<ApprovalId>,
}

pub struct Opened {
    pub cgroup: Cgroup,
    pub run: RunId,
    pub terms: Terms,
    pub denials: Denials,
}

impl Service {
    /// Makes a cgroup that is under the skill's policy. Pair it with [`Self::abandon_launch`].
    pub async fn open_launch(
        self: &Arc<Self>,
        request: LaunchRequest,
        caller: Caller,
    ) -> Result<Opened> {
        self.check_ready().context("the agent is not enforcing, so it launches nothing")?;
        self.follow_name_service().await;
        self.refresh(&request.skill).await?;
        let approved = request.approval.as_ref().map(|id| self.redeem(id, &request)).transpose()?;
        let Some(run) = request.run.clone().or(approved.flatten()) else {
            return self.register(request, RunId::numbered(rand::random()), None, caller);
        };
        let _alone = self.resuming.lock().await;
        let stored = self.history.run(run.clone()).await?;
        self.register(request, run, stored, caller)
    }

    fn register(
        &self,
        request: LaunchRequest,
        run: RunId,
        stored: Option<store::Run>,
        caller: Caller,
    ) -> Result<Opened> {
        let (maps, state) = (&self.kernel.maps, &mut *self.state());
        let outer = caller
            .within
            .map(|id| state.ledger.check_nesting(id, &run, stored.as_ref()))
            .transpose()?;
        let (outer_run, outer_session) =
            outer.map(|it| (it.run.clone(), it.session.clone())).unzip();
        let (outer_scopes, outer_request) = outer.map(|it| (it.scopes, it.request.clone())).unzip();
        let mut scopes = state.desk.scopes(outer_scopes, &request.skill, &run);
        scopes.ticket =
            request.approval.as_ref().map_or(0, |id| state.desk.ticket(id, scopes.skill));
        let memory =
            outer_run.as_ref().and_then(|id| state.ledger.runs.get(id)).map(|run| run.memory);
        let known = state.ledger.runs.get(&run).map(|run| &run.record).or(stored.as_ref());
        match (caller.within, known.and_then(|run| run.parent.as_ref())) {
            (None, Some(parent)) => {
                bail!("the run id \"{run}\" was taken from inside the run \"{parent}\"")
            }
            (Some(caller), _) if state.registry.find(&request.skill).is_err() => {
                state.ledger.count_detection(caller)?
            }
            _ => {}
        }
        let terms = self.terms(state, &request.skill, caller)?;
        let slot = self.skill_to_launch(state, &request.skill)?.slot;
        state.ledger.make_room(maps, &self.history)?;
        let cgroup = self.kernel.root.create_run(&request.skill, &run);
        let cgroup = cgroup.context("cannot create the run's cgroup")?;
        let (wrapper, denials) = mpsc::channel(WAITING_DENIALS);
        let launch = Launch {
            session: request.session.or(outer_session.flatten()),
            request: request.request.or(outer_request.flatten()),
            scopes,
            parent: caller.within,
            cgroup: Some(cgroup.clone()),
            wrapper: Some(wrapper),
            ..Launch::ended(request.skill, slot, run.clone())
        };
        let record = stored.unwrap_or_else(|| store::Run {
            is_named: request.run.is_some(),
            ..launch.first_record(outer_run)
        });
        let opened = state.ledger.open_run(record, memory.unwrap_or(cgroup.id()), maps);
        if let Err(error) =
            opened.and_then(|run| maps.put_launch(cgroup.id(), pinned(&launch, run)))
        {
            state.ledger.close_run_if_unused(&run);
            let _ = cgroup.remove_with_parent();
            return Err(error);
        }
        tracing::debug!(skill = %launch.skill, %run, "launch opened");
        state.ledger.begin(cgroup.id(), launch, maps, &self.history);
        self.launched.notify_one();
        Ok(Opened { cgroup, run, terms, denials })
    }

    /// Takes the wrapper's waiting child for the launch's command. Only root can have started it
    /// inside the cgroup; anyone else's is moved there.
    pub async fn start_launch(
        self: &Arc<Self>,
        Opened { cgroup, terms, .. }: &Opened,
        confirmation: &Confirmation,
        child: OwnedFd,
        caller: Caller,
    ) -> Result<()> {
        let pid = process::id_of(child.as_fd()).context("the command's process is gone")?;
        let process = Process::new(pid)?;
        let stat = process.stat()?;
        let is_callers = match caller.within {
            Some(outer) => self.whereabouts(&process)? == Whereabouts::Run(outer),
            None => {
                stat.ppid == caller.pid && (caller.uid == 0 || process.status()?.ruid == caller.uid)
            }
        };
        ensure!(is_callers, "only a child of the caller can be launched");
        if !cgroup.has_member(pid) {
            let cgroup = cgroup.clone();
            let admit = move |_: &Self| match caller.within {
                Some(_) => process::while_held(pid, child.as_fd(), || cgroup.admit(pid)),
                None => cgroup.admit(pid),
            };
            let moved = self.in_background(admit).await?;
            moved.context("cannot move the command into its cgroup")?;
        }

        let is_scoped = self.confirm(cgroup.id(), caller.within, terms, confirmation)?.into();
        let state = &mut *self.state();
        state.ledger.changes += 1;
        let launch = state.ledger.launches.get_mut(&cgroup.id()).context("the launch is over")?;
        let run = state.ledger.runs.get(&launch.run).context("the run is over")?;
        launch.leader = Some(Identity { pid: pid as u32, started: stat.starttime });
        let is_online = confirmation.is_online.into();
        self.kernel
            .maps
            .put_launch(cgroup.id(), state::Launch { is_scoped, is_online, ..pinned(launch, run) })
    }

    /// Gives a launch back to the wrapper that lost its connection: the parent of its command.
    pub fn resume_launch(&self, id: u64, caller: Caller) -> Result<Denials> {
        let mut state = self.state();
        let is_callers = |launch: &&mut Launch| {
            launch.parent == caller.within
                && match caller.within {
                    // Each connection that a run holds must be for a live launch of its own.
                    Some(_) => launch.wrapper.is_none() && launch.cgroup.is_some(),
                    None => launch.leader.is_some_and(|it| it.is_child_of(caller.pid)),
                }
        };
        let launch = state.ledger.launches.get_mut(&id).filter(is_callers);
        let (wrapper, denials) = mpsc::channel(WAITING_DENIALS);
        launch.context("the caller has no such launch")?.wrapper = Some(wrapper);
        Ok(denials)
    }

    /// Kills what is left of a launch and removes its cgroup. Returns the verdict on its command.
    pub async fn finish_launch(&self, id: u64, exit_code: u8) -> Option<Verdict> {
        let verdict = self.kernel.maps.launch(id).and_then(|launch| launch.first_verdict());
        let exit_code = exit::of_launch(verdict, exit_code);
        // Killed processes take a moment to go. One that takes longer is left to the reaper.
        for pause in (0..11).map(|round| Duration::from_millis(1 << round)) {
            if self.try_to_end(id, Some(exit_code)) {
                break;
            }
            tokio::time::sleep(pause).await;
        }
        match self.kernel.maps.launch(id).is_some_and(|launch| launch.has_overflowed != 0) {
            true => self.catch_up().await,
            false => self.catch_up_with_denials().await,
        }
        let state = &mut *self.state();
        self.tend_approvals(state);
        if verdict.is_none_or(Verdict::passes) && exit_code == 0 {
            self.reward_if_clean(state, id);
        }
        verdict
    }

    /// The wrapper is gone. The launch goes on until its command ends.
    pub fn abandon_launch(&self, id: u64) {
        if let Some(launch) = self.state().ledger.launches.get_mut(&id) {
            launch.wrapper = None;
        }
    }

    /// Ends the launches without a wrapper whose command is over.
    pub(super) fn reap(&self) {
        let orphans: Vec<_> = {
            let ledger = &self.state().ledger;
            let unattended =
                ledger.live().filter(|(_, it)| it.wrapper.is_none() && it.workload.is_none());
            let has_ended = |id| ledger.launches.get(&id).is_none_or(|it| it.cgroup.is_none());
            // One whose parent ended while there was no agent goes too.
            unattended
                .map(|(id, it)| (id, it.leader.filter(|_| !it.parent.is_some_and(has_ended))))
                .collect()
        };
        for (id, _) in orphans.into_iter().filter(|it| !it.1.is_some_and(Identity::is_running)) {
            self.try_to_end(id, None);
        }
        let State { ledger, untold, .. } = &mut *self.state();
        ledger.release_expired(&self.kernel.maps, &self.history);
        untold.retain(|id, _| ledger.launches.contains_key(id));
    }

    fn try_to_end(&self, id: u64, exit_code: Option<u8>) -> bool {
        // Under the lock, as another launch may be about to use the skill's directory.
        let ledger = &mut self.state().ledger;
        let mut is_over = true;
        for each in ledger.nested_in(id).into_iter().chain([id]) {
            let cgroup = ledger.launches.get(&each).and_then(|launch| launch.cgroup.as_ref());
            // A launch outlasts those inside it.
            if let Some(cgroup) = cgroup.filter(|it| !is_over || it.remove_with_parent().is_err()) {
                let _ = cgroup.kill();
                is_over = false;
            } else {
                ledger.end(
                    each,
                    exit_code.filter(|_| each == id),
                    &self.kernel.maps,
                    &self.history,
                );
            }
        }
        is_over
    }
}

pub(super) fn pinned(launch: &Launch, run: &Run) -> state::Launch {
    let mut pinned = state::Launch {
        skill: launch.slot,
        account: run.account,
        memory: run.memory,
        parent: launch.parent.unwrap_or(0),
        leader: launch.leader.map_or(0, |leader| leader.pid),
        leader_started: launch.leader.map_or(0, |leader| leader.started),
        run: padded(launch.run.as_str()),
        session: padded(launch.session.as_ref().map_or("", SessionId::as_str)),
        request: padded(launch.request.as_ref().map_or("", RequestId::as_str)),
        scopes: launch.scopes,
        restriction: run.record.restriction.as_ref().map_or(Mode::Allow, |it| it.mode) as u32,
        ..bytemuck::Zeroable::zeroed()
    };
    if let Some(workload) = &launch.workload {
        // No command of a workload is the launched one.
        (pinned.first_exec, pinned.is_online) =
            (state::Launch::encode_first_verdict(Verdict::Allow), 1);
        pinned.origin = workload.pod.as_ref().map_or(Origin::Selector, |_| Origin::Pod) as u64;
        pinned.ports.iter_mut().zip(&workload.ports).for_each(|(slot, port)| *slot = *port);
        if let Some(PodName { namespace, name }) = &workload.pod {
            pinned.pod = padded(&format!("{namespace}/{name}"));
        }
    }
    pinned
}
