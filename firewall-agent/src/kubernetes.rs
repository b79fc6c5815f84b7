//! Tells the service of this node's labelled pods. Whatever happens to the API server, nothing
//! that is governed is let go: only the end of its cgroup does that.

use std::pin::pin;
use std::sync::Arc;

use anyhow::{Context, Result};
use firewall_policy::printable;
use futures_util::StreamExt;
use k8s_openapi::api::core::v1::{self as api, Container};
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use kube::runtime::WatchStreamExt;
use kube::runtime::watcher::{self, Event};
use kube::{Api, Client};

use crate::http;
use crate::pod::{Pod, Pods, SKILL_LABEL};
use crate::service::Service;

pub struct Watch {
    pods: Api<api::Pod>,
    node: String,
}

impl Watch {
    /// Reads the service account's files, or a kubeconfig. It does not connect yet.
    pub async fn prepare(node: String) -> Result<Self> {
        http::choose_cryptography();
        let client = Client::try_default().await;
        let client = client.context("--kubernetes needs a service account, or KUBECONFIG")?;
        Ok(Self { pods: Api::all(client), node })
    }

    pub async fn run(self, service: Arc<Service>) {
        let on_node = format!("spec.nodeName={}", self.node);
        let wanted = watcher::Config::default().labels(SKILL_LABEL).fields(&on_node);
        let mut events = pin!(watcher::watcher(self.pods, wanted).default_backoff());
        let (mut pods, mut listed) = (Pods::new(), Pods::new());
        while let Some(event) = events.next().await {
            match event {
                Ok(Event::Init) => listed.clear(),
                Ok(Event::InitApply(pod)) => listed.extend(uid(&pod).zip(read(&pod))),
                Ok(Event::InitDone) => pods = std::mem::take(&mut listed),
                Ok(Event::Apply(pod)) if let Some((uid, pod)) = uid(&pod).zip(read(&pod)) => {
                    pods.insert(uid, pod);
                }
                Ok(Event::Apply(pod) | Event::Delete(pod)) => {
                    uid(&pod).map(|uid| pods.remove(&uid));
                }
                Err(error) => {
                    let error = error.to_string();
                    tracing::warn!("cannot watch pods, and will try again: {}", printable(&error));
                    service.count_watch_error();
                }
            }
            service.set_pods(&pods);
        }
    }
}

/// The kubelet knows a static pod by another, which is in an annotation. Whoever creates a pod can
/// write that, and so could name the cgroup of any other.
fn uid(pod: &api::Pod) -> Option<String> {
    pod.metadata.uid.clone()
}

/// `None` if it has no label, or is over.
fn read(pod: &api::Pod) -> Option<Pod> {
    let (spec, status) = (pod.spec.as_ref()?, pod.status.clone().unwrap_or_default());
    if matches!(status.phase.as_deref(), Some("Succeeded" | "Failed")) {
        return None;
    }
    let containers = || spec.init_containers.iter().flatten().chain(&spec.containers);
    let mut ports: Vec<u16> = containers().flat_map(ports).collect();
    ports.sort_unstable();
    ports.dedup();
    let statuses = [
        status.init_container_statuses,
        status.container_statuses,
        status.ephemeral_container_statuses,
    ];
    let named = statuses.into_iter().flatten().flatten().flat_map(|it| {
        let earlier = it.last_state.and_then(|it| it.terminated?.container_id);
        let ids = it.container_id.into_iter().chain(earlier);
        ids.filter_map(move |id| Some((id.split_once("://")?.1.to_owned(), it.name.clone())))
    });
    Some(Pod {
        namespace: pod.metadata.namespace.clone()?,
        name: pod.metadata.name.clone()?,
        skill: pod.metadata.labels.as_ref()?.get(SKILL_LABEL)?.clone(),
        ports,
        containers: named.collect(),
        unconfined: containers().find(|it| is_unconfined(it)).map(|it| it.name.clone()),
    })
}

/// A probe's port that is given by name is one of the container's own.
fn ports(container: &Container) -> impl Iterator<Item = u16> {
    let number = |port: &IntOrString| match port {
        IntOrString::Int(number) => Some(*number),
        IntOrString::String(_) => None,
    };
    let probes = [&container.startup_probe, &container.readiness_probe, &container.liveness_probe];
    let probed = probes.into_iter().flatten().flat_map(move |probe| {
        [
            probe.http_get.as_ref().and_then(|it| number(&it.port)),
            probe.tcp_socket.as_ref().and_then(|it| number(&it.port)),
            probe.grpc.as_ref().map(|it| it.port),
        ]
    });
    let declared = container.ports.iter().flatten().map(|it| it.container_port);
    declared.chain(probed.flatten()).filter_map(|it| it.try_into().ok())
}

/// Most runtimes give `NET_RAW` unless it is dropped, and no hook sees a packet socket.
fn is_unconfined(container: &Container) -> bool {
    let context = container.security_context.clone().unwrap_or_default();
    let api::Capabilities { add, drop } = context.capabilities.unwrap_or_default();
    let has = |list: &Option<Vec<String>>, names: &[&str]| {
        let mut listed = list.iter().flatten().map(|it| it.to_uppercase());
        listed.any(|it| names.contains(&it.trim_start_matches("CAP_")))
    };
    context.privileged == Some(true)
        || !has(&drop, &["ALL", "NET_RAW"])
        || has(&add, &["ALL", "NET_RAW", "NET_ADMIN", "SYS_ADMIN", "BPF"])
}
