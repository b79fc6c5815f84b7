//! The launches and runs that the kernel knows.
//!
//! A launch is one `skillwall run` or one workload, with its cgroup. A run is the launches with one id, which share
//! an account. An ended launch lingers: its closed sockets may still have data to send.

use std::cell::LazyCell;
use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use firewall_common::grant::Scopes;
use firewall_common::state::{MAX_DEPTH, MAX_LAUNCHES};
use firewall_policy::{Cents, RequestId, RunId, SessionId, SkillName};
use tokio::sync::mpsc;

use super::calls::is_visit;
use super::conduct::Manner;
use super::nesting::Nesting;
use super::registry::name_in_slot;
use super::workloads::Workload;
use crate::kernel::process::Identity;
use crate::kernel::{Cgroup, FIRST_ACCOUNT, Kernel, Maps, unpadded};
use crate::moment::Moment;
use crate::records::Denial;
use crate::store::{self, History};

const LINGER: Duration = Duration::from_secs(30);
pub const CAPACITY: usize = MAX_LAUNCHES - FIRST_ACCOUNT as usize;

pub struct Launch {
    pub skill: SkillName,
    pub slot: u32,
    pub run: RunId,
    pub session: Option<SessionId>,
    pub request: Option<RequestId>,
    pub scopes: Scopes,
    pub manner: Manner,
    /// The launch that it was started from.
    pub parent: Option<u64>,
    /// `None` once it has ended.
    pub cgroup: Option<Cgroup>,
    pub workload: Option<Box<Workload>>,
    /// If it is not nested: what the launches inside it are using.
    pub nesting: Nesting,
    pub leader: Option<Identity>,
    /// The connection of its wrapper, while it has one.
    pub wrapper: Option<mpsc::Sender<Box<Denial>>>,
    /// The paths of the programs that it started, by the kernel's id for each.
    pub executables: HashMap<u64, String>,
}

pub struct Run {
    /// As last saved; the account has the spend of this moment.
    pub record: store::Run,
    pub account: u32,
    /// Stands for it among the learned addresses. A nested run shares its parent's, and so its quota.
    pub memory: u64,
    /// Of its tool calls.
    pub manner: Manner,
    live: usize,
    /// Launches that are live or lingering.
    held: usize,
}

#[derive(Default)]
pub struct Ledger {
    /// By the id of the cgroup.
    pub launches: HashMap<u64, Launch>,
    pub runs: HashMap<RunId, Run>,
    /// The live launches that have a parent.
    pub nested: HashSet<u64>,
    /// How many launches have come or gone.
    pub changes: u64,
    lingering: VecDeque<(Instant, u64)>,
    free_accounts: Vec<u32>,
}

impl Run {
    /// Brings the record up to date, and tells whether that changed it.
    pub fn refresh(&mut self, maps: &Maps) -> bool {
        let spend = maps.spend(self.account);
        std::mem::replace(&mut self.record.spend, spend) != spend
    }
}

impl Launch {
    /// One with no cgroup, and nothing but these.
    pub fn ended(skill: SkillName, slot: u32, run: RunId) -> Self {
        Self {
            skill,
            slot,
            run,
            session: None,
            request: None,
            scopes: Scopes::default(),
            manner: Manner::default(),
            parent: None,
            cgroup: None,
            workload: None,
            nesting: Nesting::default(),
            leader: None,
            wrapper: None,
            executables: HashMap::new(),
        }
    }

    /// The record of a run that starts with this launch.
    pub fn first_record(&self, parent: Option<RunId>) -> store::Run {
        store::Run {
            id: self.run.clone(),
            skill: self.skill.clone(),
            session: self.session.clone(),
            parent,
            is_named: true,
            restriction: None,
            quarters: Default::default(),
            started: Moment::now(),
            ended: None,
            launches: 0,
            exit_code: None,
            spend: Default::default(),
        }
    }
}

impl Ledger {
    /// Rebuilds the ledger from the pinned maps. The accounts are not written, so nothing is
    /// charged twice or forgotten.
    pub async fn adopt(kernel: &Kernel, history: &History) -> Result<Self> {
        let mut ledger = Self::default();
        let (mut cgroups, others) = (kernel.root.runs(), LazyCell::new(|| kernel.hierarchy.all()));
        for (id, pinned) in kernel.maps.launches()? {
            let workload = Workload::of(&pinned);
            let unowned =
                (is_visit(id) || workload.is_some()).then(|| SkillName::unowned().clone());
            let skill = name_in_slot(&kernel.maps, pinned.skill).or(unowned);
            let Some((skill, run)) = skill.zip(unpadded::<RunId>(&pinned.run)) else {
                // A self-test that was cut short.
                kernel.maps.remove_launch(id);
                continue;
            };
            let leader = Identity { pid: pinned.leader, started: pinned.leader_started };
            let launch = Launch {
                session: unpadded(&pinned.session),
                request: unpadded(&pinned.request),
                scopes: pinned.scopes,
                parent: (pinned.parent != 0).then_some(pinned.parent),
                cgroup: match workload {
                    Some(_) => others.get(&id).cloned(),
                    None => cgroups.remove(&id),
                },
                workload: workload.map(Box::new),
                leader: (leader.pid != 0).then_some(leader),
                ..Launch::ended(skill, pinned.skill, run.clone())
            };
            if let Entry::Vacant(entry) = ledger.runs.entry(run.clone()) {
                let unsaved = || store::Run { launches: 1, ..launch.first_record(None) };
                let record = history.run(run).await?.unwrap_or_else(unsaved);
                entry.insert(Run {
                    record,
                    account: pinned.account,
                    memory: pinned.memory,
                    manner: Manner::default(),
                    live: 0,
                    held: 0,
                });
            }
            ledger.insert(id, launch);
        }

        for stray in cgroups.values().filter(|cgroup| cgroup.remove_with_parent().is_err()) {
            let cgroup = stray.path().display();
            tracing::warn!(%cgroup, "processes that belong to no known run are denied everything");
        }
        let used: HashSet<u32> = ledger.runs.values().map(|run| run.account).collect();
        ledger.free_accounts =
            (FIRST_ACCOUNT..MAX_LAUNCHES as u32).rev().filter(|it| !used.contains(it)).collect();
        ledger.reconcile(&kernel.maps, history).await?;
        Ok(ledger)
    }

    /// Stores what happened to runs while there was no agent.
    async fn reconcile(&mut self, maps: &Maps, history: &History) -> Result<()> {
        let now = Moment::now();
        for record in history.active_runs().await? {
            if !self.runs.contains_key(&record.id) {
                history.save_run(store::Run { ended: Some(now), ..record });
            }
        }
        for run in self.runs.values_mut() {
            run.refresh(maps);
            let ended = run.record.ended.unwrap_or(now);
            run.record.ended = (run.live == 0).then_some(ended);
            history.save_run(run.record.clone());
        }
        Ok(())
    }

    /// Makes sure that the kernel has room for one more launch.
    pub fn make_room(&mut self, maps: &Maps, history: &History) -> Result<()> {
        if self.launches.len() >= CAPACITY {
            let may_go = |at: &usize| self.may_release(self.lingering[*at].1, maps, history);
            let oldest = (0..self.lingering.len()).find(may_go);
            let (_, id) = oldest
                .and_then(|at| self.lingering.remove(at))
                .with_context(|| format!("the limit of {CAPACITY} live launches is reached"))?;
            self.release(id, maps, history);
        }
        Ok(())
    }

    /// A run that is new here starts from the spend in `record`, and gets `memory`.
    pub fn open_run(&mut self, record: store::Run, memory: u64, maps: &Maps) -> Result<&Run> {
        Ok(match self.runs.entry(record.id.clone()) {
            Entry::Occupied(run) => run.into_mut(),
            Entry::Vacant(entry) => {
                let account = self.free_accounts.pop().context("no account is free")?;
                maps.open_account(account, record.spend);
                entry.insert(Run {
                    record,
                    account,
                    memory,
                    manner: Manner::default(),
                    live: 0,
                    held: 0,
                })
            }
        })
    }

    /// What a nested run has spent, those around it have.
    pub fn charge_outer_runs(&self, id: &RunId, amount: Cents, maps: &Maps) {
        let outer = |run: &&Run| self.runs.get(run.record.parent.as_ref()?);
        for run in std::iter::successors(self.runs.get(id), outer).take(MAX_DEPTH).skip(1) {
            maps.charge_account(run.account, amount);
        }
    }

    /// Forgets a run that has no launch.
    pub fn close_run_if_unused(&mut self, id: &RunId) {
        if self.runs.get(id).is_some_and(|run| run.held == 0) {
            self.free_accounts.extend(self.runs.remove(id).map(|run| run.account));
        }
    }

    /// Adds a new launch to a run that is open.
    pub fn begin(&mut self, id: u64, launch: Launch, maps: &Maps, history: &History) {
        if let Some(run) = self.runs.get_mut(&launch.run) {
            run.refresh(maps);
            run.record.launches = run.record.launches.saturating_add(1);
            (run.record.ended, run.record.exit_code) = (None, None);
            history.save_run(run.record.clone());
        }
        self.insert(id, launch);
    }

    /// [`Self::begin`], for a cgroup that may have had a launch. The kernel has the new one.
    pub fn succeed(&mut self, id: u64, launch: Launch, maps: &Maps, history: &History) {
        self.end(id, None, maps, history);
        let earlier = self.launches.remove(&id);
        self.begin(id, launch, maps, history);
        if let Some(earlier) = earlier {
            self.lingering.retain(|it| it.1 != id);
            self.leave_run(&earlier.run, maps, history);
        }
    }

    pub fn insert(&mut self, id: u64, launch: Launch) {
        if let Some(run) = self.runs.get_mut(&launch.run) {
            run.held += 1;
            run.live += usize::from(launch.cgroup.is_some());
        }
        if launch.cgroup.is_none() {
            self.lingering.push_back((Instant::now(), id));
        } else if launch.parent.is_some() {
            self.nested.insert(id);
        }
        self.changes += 1;
        self.launches.insert(id, launch);
    }

    /// Records that a launch's cgroup is gone. Its wrapper may bring the exit code later.
    pub fn end(&mut self, id: u64, exit_code: Option<u8>, maps: &Maps, history: &History) {
        let Some(launch) = self.launches.get_mut(&id) else { return };
        let Some(run) = self.runs.get_mut(&launch.run) else { return };
        if launch.cgroup.take().is_some() {
            self.lingering.push_back((Instant::now(), id));
            self.nested.remove(&id);
            run.live -= 1;
            run.record.ended = (run.live == 0).then(Moment::now);
        }
        run.record.exit_code = exit_code.or(run.record.exit_code);
        run.refresh(maps);
        history.save_run(run.record.clone());
    }

    pub fn release_expired(&mut self, maps: &Maps, history: &History) {
        while let Some((_, id)) = self.lingering.pop_front_if(|it| it.0.elapsed() > LINGER) {
            if self.may_release(id, maps, history) {
                self.release(id, maps, history);
            } else {
                self.lingering.push_back((Instant::now(), id));
            }
        }
    }

    /// A run that may be launched again stays pinned until its spend is on disk.
    fn may_release(&self, id: u64, maps: &Maps, history: &History) -> bool {
        let run = self.launches.get(&id).and_then(|it| self.runs.get(&it.run));
        run.is_none_or(|Run { record, account, held, .. }| {
            let is_saved = || history.is_saved(&record.id) && record.spend == maps.spend(*account);
            !record.is_named || *held > 1 || is_saved()
        })
    }

    fn release(&mut self, id: u64, maps: &Maps, history: &History) {
        maps.remove_launch(id);
        self.changes += 1;
        if let Some(launch) = self.launches.remove(&id) {
            self.leave_run(&launch.run, maps, history);
        }
    }

    fn leave_run(&mut self, id: &RunId, maps: &Maps, history: &History) {
        if let Some(run) = self.runs.get_mut(id) {
            run.held -= 1;
            if run.refresh(maps) {
                history.save_run(run.record.clone());
            }
        }
        self.close_run_if_unused(id);
    }

    /// The skills that a launch, live or lingering, still refers to.
    pub fn skills(&self) -> HashSet<SkillName> {
        self.launches.values().map(|launch| launch.skill.clone()).collect()
    }

    pub fn live(&self) -> impl Iterator<Item = (u64, &Launch)> {
        self.launches.iter().filter(|(_, it)| it.cgroup.is_some()).map(|(&id, launch)| (id, launch))
    }

    /// Lingering ones too.
    pub fn workloads(&self) -> impl Iterator<Item = &Workload> {
        self.launches.values().filter_map(|it| it.workload.as_deref())
    }

    pub fn namespaces(&self) -> BTreeSet<String> {
        self.workloads().filter_map(|it| Some(it.pod.as_ref()?.namespace.clone())).collect()
    }

    /// A launch, then each that it is nested in.
    pub fn chain(&self, id: u64) -> impl Iterator<Item = (u64, &Launch)> {
        let find = |id| Some((id, self.launches.get(&id)?));
        std::iter::successors(find(id), move |(_, launch)| find(launch.parent?))
    }

    pub fn is_live(&self, run: &RunId) -> bool {
        self.runs.get(run).is_some_and(|it| it.live > 0)
    }

    pub fn has_live_launches(&self) -> bool {
        self.launches.len() > self.lingering.len()
    }

    pub fn active_runs(&self, counts: impl Fn(&Launch) -> bool) -> usize {
        let runs = self.live().filter(|(_, launch)| counts(launch)).map(|(_, launch)| &launch.run);
        runs.collect::<HashSet<_>>().len()
    }
}
