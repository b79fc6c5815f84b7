//! Runs that we did not launch: the cgroups that a skill's `cgroups` selects, and labelled pods.
//! Their cgroups are never emptied or removed.

mod containers;
mod enrolment;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use firewall_common::state::{self, Origin};
use firewall_policy::{Config, SkillName};
use tokio::sync::Notify;

use self::containers::Containers;
use super::ledger::Ledger;
use super::{Service, State};
use crate::kernel::{Cgroup, Kernel, unpadded};
use crate::pod::{self, Pod, Pods};
use crate::store::History;

/// The kernel tells of most changes at once.
const LOOK_INTERVAL: Duration = Duration::from_secs(5);
/// Each is a search domain, which multiplies the names in the kernel's tables.
const MAX_NAMESPACES: usize = 64;

/// What a launch has if its cgroup is another's.
pub struct Workload {
    /// `None` if a selector chose it.
    pub pod: Option<PodName>,
    pub ports: Vec<u16>,
    pub containers: Containers,
}

#[derive(Clone)]
pub struct PodName {
    pub namespace: String,
    pub name: String,
}

impl Workload {
    pub fn of(pinned: &state::Launch) -> Option<Self> {
        let text: Option<String> = unpadded(&pinned.pod);
        let pod = text.as_deref().and_then(|it| it.split_once('/'));
        (pinned.origin != Origin::Wrapper as u64).then(|| Self {
            pod: pod.map(|it| PodName { namespace: it.0.to_owned(), name: it.1.to_owned() }),
            ports: pinned.ports.into_iter().filter(|&it| it != 0).collect(),
            containers: Containers::default(),
        })
    }
}

#[derive(Default)]
pub struct Census {
    /// As the API server last gave them.
    pods: Pods,
    /// Why each cgroup that should be governed is not, so that it is logged once.
    faults: HashMap<u64, String>,
    /// Those cgroups, and the pods that have none yet.
    pub waiting: usize,
    pub watch_errors: u64,
}

#[derive(Default)]
pub struct Tending {
    wanted: Notify,
    alone: tokio::sync::Mutex<()>,
}

impl Tending {
    pub async fn pause(&self) -> impl Drop {
        self.alone.lock().await
    }
}

/// A cgroup that is to be governed.
struct Find {
    cgroup: Cgroup,
    /// `None` if its label is no skill's name.
    skill: Option<SkillName>,
    /// With its uid.
    pod: Option<(String, Pod)>,
}

impl Service {
    pub fn set_pods(&self, pods: &Pods) {
        let state = &mut *self.state();
        if state.census.pods != *pods {
            state.census.pods = pods.clone();
            state.follow_namespaces();
            self.tending.wanted.notify_one();
        }
    }

    pub fn count_watch_error(&self) {
        self.state().census.watch_errors += 1;
    }

    pub(super) async fn follow_workloads(self: Arc<Self>) {
        loop {
            tokio::select! {
                () = self.tending.wanted.notified() => {}
                () = self.kernel.hierarchy.changed() => {}
                () = tokio::time::sleep(LOOK_INTERVAL) => {}
            }
            // First, so that a pod's lookups work by the time that `skillwall wait` ends.
            self.follow_name_service().await;
            self.tend_workloads().await;
        }
    }

    /// Governs what should be, and lets go what is no longer selected.
    pub(super) async fn tend_workloads(self: &Arc<Self>) {
        if self.setup.policy_path.is_none() {
            return;
        }
        let _alone = self.tending.pause().await;
        let config = self.state().policy.config.clone();
        let Ok(finds) = self.in_background(move |it| it.look(&config)).await else { return };
        let (mut faults, earlier) = (HashMap::new(), self.state().census.faults.clone());
        for find in &finds {
            let Err(error) = self.enrol(find).await else { continue };
            let (cgroup, error) =
                (self.kernel.hierarchy.name_of(&find.cgroup), format!("{error:#}"));
            if find.cgroup.exists() {
                if earlier.get(&find.cgroup.id()) != Some(&error) {
                    tracing::error!(cgroup = ?cgroup, "not governed: {error}");
                }
                faults.insert(find.cgroup.id(), error);
            }
        }
        let _ = self.in_background(move |service| service.take_stock(&finds, faults)).await;
    }

    /// The selected cgroups that nothing would govern under `config`.
    pub(super) fn deselected_by(&self, config: &Config) -> Vec<Cgroup> {
        let mut left = self.state().ledger.deselected_by(config, &self.kernel);
        let pods = if left.is_empty() { Vec::new() } else { self.look(config) };
        left.retain(|it| !pods.iter().any(|pod| it.path().starts_with(pod.cgroup.path())));
        left
    }

    fn look(&self, config: &Config) -> Vec<Find> {
        let pods = self.state().census.pods.clone();
        let (skills, selectors): (Vec<_>, Vec<_>) = (config.skills.iter())
            .flat_map(|(name, skill)| skill.cgroups.iter().map(move |it| (name, it)))
            .unzip();
        let selected = self.kernel.hierarchy.select(&selectors).into_iter();
        let mut finds: Vec<_> = selected
            .map(|(cgroup, index)| Find { cgroup, skill: Some(skills[index].clone()), pod: None })
            .collect();

        let layouts: Vec<_> = pod::CGROUPS.iter().filter(|_| !pods.is_empty()).collect();
        for (cgroup, _) in self.kernel.hierarchy.select(&layouts) {
            let uid = cgroup.path().file_name().and_then(|it| pod::uid_in(it.to_str()?));
            let Some((uid, pod)) = uid.and_then(|uid| pods.get_key_value(&uid)) else { continue };
            // A process is in one run: the outer, and on a tie the policy's.
            if !finds.iter().any(|it| cgroup.path().starts_with(it.cgroup.path())) {
                finds.retain(|it| !it.cgroup.path().starts_with(cgroup.path()));
                let pod_of_find = Some((uid.clone(), pod.clone()));
                finds.push(Find { cgroup, skill: pod.skill.parse().ok(), pod: pod_of_find });
            }
        }
        finds
    }

    fn take_stock(&self, finds: &[Find], faults: HashMap<u64, String>) {
        let found: HashMap<_, _> = finds.iter().map(|it| (it.cgroup.id(), it)).collect();
        let (live, config) = {
            let state = self.state();
            (state.ledger.live_workloads(), state.policy.config.clone())
        };
        let mut leaving = Vec::new();
        for (cgroup, is_pod) in live {
            let own = found.get(&cgroup.id());
            let outer = || finds.iter().find(|it| cgroup.path().starts_with(it.cgroup.path()));
            let is_kept = || match outer() {
                Some(outer) => faults.contains_key(&outer.cgroup.id()),
                None => is_pod || is_selected(&cgroup, &config, &self.kernel),
            };
            if !cgroup.exists() {
                self.state().ledger.end(cgroup.id(), None, &self.kernel.maps, &self.history);
            } else if own.is_some() || is_kept() {
                self.name_containers(&cgroup, own.and_then(|it| Some(&it.pod.as_ref()?.1)));
            } else {
                leaving.push(cgroup);
            }
        }

        let state = &mut *self.state();
        state.ledger.let_go(&leaving, &self.kernel, &self.history);
        let is_live = |id| state.ledger.launches.get(&id).is_some_and(|it| it.cgroup.is_some());
        self.kernel.unpin_ended(is_live);
        self.kernel.maps.set_has_workloads(state.ledger.workloads().next().is_some());
        let has_cgroup =
            |uid: &String| finds.iter().any(|it| it.pod.as_ref().is_some_and(|it| it.0 == *uid));
        state.census.waiting =
            faults.len() + state.census.pods.keys().filter(|it| !has_cgroup(it)).count();
        state.census.faults = faults;
    }
}

/// By its path alone: a listing can fail, and must then free nothing.
fn is_selected(cgroup: &Cgroup, config: &Config, kernel: &Kernel) -> bool {
    let path = kernel.hierarchy.name_of(cgroup);
    config.skills.values().flat_map(|it| &it.cgroups).any(|it| it.covers(&path))
}

impl Ledger {
    /// Each with whether it is a pod.
    fn live_workloads(&self) -> Vec<(Cgroup, bool)> {
        let live =
            self.live().filter_map(|(_, it)| Some((it.workload.as_ref()?, it.cgroup.clone()?)));
        live.map(|(workload, cgroup)| (cgroup, workload.pod.is_some())).collect()
    }

    pub(super) fn deselected_by(&self, config: &Config, kernel: &Kernel) -> Vec<Cgroup> {
        let selected = self.live_workloads().into_iter().filter(|it| !it.1).map(|it| it.0);
        selected.filter(|it| it.exists() && !is_selected(it, config, kernel)).collect()
    }

    pub(super) fn let_go(&mut self, cgroups: &[Cgroup], kernel: &Kernel, history: &History) {
        kernel.let_go(cgroups);
        for cgroup in cgroups {
            self.end(cgroup.id(), None, &kernel.maps, history);
            tracing::info!(cgroup = ?kernel.hierarchy.name_of(cgroup), "no longer governed");
        }
    }
}

impl State {
    /// A namespace stays while there is room, so that a job that comes and goes compiles nothing.
    fn follow_namespaces(&mut self) {
        let mut needed = self.ledger.namespaces();
        needed.extend(self.census.pods.values().map(|it| it.namespace.clone()));
        let known = &mut self.host.namespaces;
        if known.union(&needed).count() > MAX_NAMESPACES {
            known.retain(|it| needed.contains(it));
        }
        for namespace in needed {
            if known.len() < MAX_NAMESPACES || known.contains(&namespace) {
                known.insert(namespace);
            } else {
                tracing::warn!(namespace = ?namespace, "its pods can look up only full names: the limit is {MAX_NAMESPACES} namespaces");
            }
        }
    }
}
