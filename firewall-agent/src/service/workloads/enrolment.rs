//! Makes a cgroup a run.

use std::sync::Arc;

use anyhow::{Result, ensure};
use firewall_common::state::{POD_PORTS, UNKNOWN_SKILL};
use firewall_policy::{RunId, SkillName};

use super::containers::Containers;
use super::{Find, PodName, Workload};
use crate::records::Quarters;
use crate::service::Service;
use crate::service::launches::pinned;
use crate::service::ledger::Launch;
use crate::store;

impl Service {
    /// For one that is governed already, it only mends what is missing.
    pub(super) async fn enrol(self: &Arc<Self>, find: &Find) -> Result<()> {
        let (cgroup, id) = (find.cgroup.clone(), find.cgroup.id());
        let is_new = !self.is_enrolled(find);
        if is_new {
            ensure!(
                !self.kernel.is_within(&cgroup)?,
                "the agent itself or its cgroup root is in it"
            );
            if self.state().ledger.launches.contains_key(&id) {
                // Its events so far are another run's.
                self.catch_up().await;
            }
            // A pod keeps its spend through a reboot of its node.
            let named = find.pod.as_ref().and_then(|(uid, _)| format!("pod-{uid}").parse().ok());
            let run: RunId = named.unwrap_or_else(|| RunId::numbered(rand::random()));
            let _alone = self.resuming.lock().await;
            let stored = self.history.run(run.clone()).await.unwrap_or_default();
            self.register_workload(find, run, stored)?;
        }
        self.in_background(move |service| service.kernel.govern(&cgroup)).await??;
        if is_new {
            let state = &mut *self.state();
            state.to_sweep.insert(id);
            self.start_sweep(state);
        }
        Ok(())
    }

    /// A pod keeps the skill that it first had: it may be able to edit its own labels.
    fn is_enrolled(&self, find: &Find) -> bool {
        let state = self.state();
        let known = state.ledger.launches.get(&find.cgroup.id()).filter(|it| it.cgroup.is_some());
        let Some(Launch { skill, workload: Some(workload), .. }) = known else { return false };
        match &find.skill {
            Some(wanted) if skill.is_unowned() => state.registry.find(wanted).is_err(),
            Some(wanted) if find.pod.is_none() => skill == wanted,
            _ => workload.pod.is_some(),
        }
    }

    fn register_workload(&self, find: &Find, run: RunId, stored: Option<store::Run>) -> Result<()> {
        let (maps, state, id) = (&self.kernel.maps, &mut *self.state(), find.cgroup.id());
        let cgroup = self.kernel.hierarchy.name_of(&find.cgroup);
        let named = find.skill.as_ref().filter(|it| !it.is_unowned());
        let known = named.and_then(|it| Some((it, self.skill_to_launch(state, it).ok()?.slot)));
        let (skill, slot) = known.unwrap_or_else(|| {
            tracing::error!(cgroup = ?cgroup, "denied everything: its label names no skill that can be recorded");
            (SkillName::unowned(), UNKNOWN_SKILL)
        });
        let pod = find.pod.as_ref().map(|it| &it.1);
        let ports = pod.map_or(&[][..], |it| &it.ports);
        if ports.len() > POD_PORTS {
            tracing::warn!(%run, "only {POD_PORTS} of the pod's ports are opened; put the rest in its skill's `listen`");
        }
        if let Some(container) = pod.and_then(|it| it.unconfined.as_ref()) {
            tracing::warn!(%run, container = ?container, "the container has the capabilities to get around its policy; drop ALL");
        }
        let workload = Workload {
            pod: pod.map(|it| PodName { namespace: it.namespace.clone(), name: it.name.clone() }),
            ports: ports.iter().copied().take(POD_PORTS).collect(),
            containers: Containers::default(),
        };
        let launch = Launch {
            scopes: state.desk.scopes(None, skill, &run),
            cgroup: Some(find.cgroup.clone()),
            workload: Some(workload.into()),
            ..Launch::ended(skill.clone(), slot, run.clone())
        };
        let quarters = Quarters {
            cgroup: Some(cgroup.clone()),
            namespace: pod.map(|it| it.namespace.clone()),
            pod: pod.map(|it| it.name.clone()),
            ..Quarters::default()
        };
        let record = stored.unwrap_or_else(|| launch.first_record(None));
        let record = store::Run { is_named: pod.is_some(), quarters, ..record };

        state.ledger.make_room(maps, &self.history)?;
        maps.set_has_workloads(true);
        // The cgroup may have been another run, so its id cannot stand for this one.
        let opened = state.ledger.open_run(record, rand::random::<u64>() | 1 << 63, maps);
        if let Err(error) = opened.and_then(|run| maps.put_launch(id, pinned(&launch, run))) {
            state.ledger.close_run_if_unused(&run);
            return Err(error);
        }
        tracing::info!(skill = %launch.skill, %run, cgroup = ?cgroup, "governed");
        state.ledger.succeed(id, launch, maps, &self.history);
        self.launched.notify_one();
        Ok(())
    }
}
