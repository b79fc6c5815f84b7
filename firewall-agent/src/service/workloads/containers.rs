//! Which container of a pod an event is from. The kernel gives its cgroup, whose name has the
//! runtime's id; the API server gives the name for that id, some time after the container starts.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::Workload;
use crate::kernel::Cgroup;
use crate::pod::{Pod, container_id_in};
use crate::records::Quarters;
use crate::service::Service;
use crate::service::ledger::Launch;

/// Of the cgroups in one pod that are remembered.
const MAX_PLACES: usize = 256;

#[derive(Default)]
pub struct Containers {
    /// By the id of a cgroup; `None` for one that is no container's.
    ids: HashMap<u64, Option<String>>,
    names: BTreeMap<String, String>,
    /// Those whose events were stored without a name.
    nameless: HashSet<String>,
}

impl Containers {
    fn survey(&mut self, pod: &Cgroup) {
        if self.ids.len() >= MAX_PLACES {
            *self = Self { names: std::mem::take(&mut self.names), ..Self::default() };
        }
        for container in pod.children().take(MAX_PLACES) {
            let name = container.path().file_name().unwrap_or_default().to_string_lossy();
            let id = container_id_in(&name).map(str::to_owned);
            // crun runs the processes one level further down.
            let inner = container.children().take(8).map(|it| it.id());
            self.ids.extend(inner.chain([container.id()]).map(|place| (place, id.clone())));
        }
    }
}

impl Launch {
    /// For an event from the cgroup `place`.
    pub fn quarters(&mut self, place: u64) -> Quarters {
        let Some(Workload { pod: Some(pod), containers, .. }) = self.workload.as_deref_mut() else {
            return Quarters::default();
        };
        if let Some(cgroup) = self.cgroup.as_ref().filter(|_| !containers.ids.contains_key(&place))
        {
            containers.survey(cgroup);
        }
        let container_id = containers.ids.entry(place).or_default().clone();
        let container = container_id.as_ref().and_then(|id| containers.names.get(id)).cloned();
        containers.nameless.extend(container_id.clone().filter(|_| container.is_none()));
        let (namespace, pod) = (Some(pod.namespace.clone()), Some(pod.name.clone()));
        Quarters { cgroup: None, namespace, pod, container, container_id }
    }
}

impl Service {
    /// Notes a pod's containers while their cgroups last, and completes their earlier events.
    pub(super) fn name_containers(&self, cgroup: &Cgroup, pod: Option<&Pod>) {
        let state = &mut *self.state();
        let Some(Launch { run, workload: Some(workload), .. }) =
            state.ledger.launches.get_mut(&cgroup.id())
        else {
            return;
        };
        let Workload { pod: Some(_), containers, .. } = &mut **workload else { return };
        self.kernel.hierarchy.watch(cgroup.path());
        containers.survey(cgroup);
        let Some(pod) = pod else { return };
        containers.names = pod.containers.clone();
        for (id, name) in pod.containers.iter().filter(|it| containers.nameless.remove(it.0)) {
            self.history.name_container(run.clone(), id.clone(), name.clone());
        }
    }
}
