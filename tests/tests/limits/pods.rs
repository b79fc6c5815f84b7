//! The ports of a pod, and the namespaces of a node.

use std::fs;
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use serde_json::{Value, json};
use skillwall_lab::cluster::{ApiServer, Driver, NODE, cgroup_of, pod};
use skillwall_lab::dns::{self, RESOLVER, Resolver, look_up};
use skillwall_lab::step::{EPERM, Step};
use skillwall_lab::{Lab, Probe, policy};

use crate::capped;

fn node() -> (Lab, ApiServer) {
    let mut lab = Lab::default();
    let search = "search skillwall.svc.cluster.local svc.cluster.local cluster.local";
    fs::write(lab.path("resolv.conf"), format!("nameserver 127.0.0.53\n{search}\n")).unwrap();
    let api = ApiServer::start(&lab);
    lab.write_policy(&policy(&["egress: { to: [api.example] }, verdict: allow"]));
    lab.start(&["--kubernetes", "--node-name", NODE]);
    (capped(lab), api)
}

fn start((lab, api): &(Lab, ApiServer), pod: &Value) -> Probe {
    api.apply(pod);
    let cgroup = lab.cgroup(&cgroup_of(pod, Driver::Systemd, ""));
    lab.wait_in(&cgroup);
    lab.probe_in(&cgroup)
}

#[test]
#[ignore = "needs root"]
fn the_last_port_of_a_pod_is_opened_and_the_next_is_not() {
    let (node, mut pod) = (node(), pod("web", Some("s")));
    node.0.add_addresses(&["192.0.2.7"]);
    pod["spec"]["containers"][0]["ports"] =
        (1..=33).map(|n| json!({ "containerPort": 8000 + n })).collect();
    let mut probe = start(&node, &pod);
    let [last, next] = [8032, 8033].map(|port| SocketAddr::from(([192, 0, 2, 7], port)));
    for address in [last, next] {
        probe.perform(Step::Listen(address));
    }
    TcpStream::connect(last).unwrap();
    assert!(TcpStream::connect_timeout(&next, Duration::from_millis(200)).is_err());
    assert!(node.0.log().contains("only 32 of the pod's ports"));
}

#[test]
#[ignore = "needs root"]
fn a_pod_in_a_namespace_past_the_last_is_governed_and_looks_up_only_full_names() {
    let node = node();
    let _resolver = Resolver::start(RESOLVER, |_, it| dns::answer(it, &[]));
    let searched = |n| look_up(&format!("api.example.n{n}.svc.cluster.local"));
    let mut probes = Vec::from_iter((0..65).map(|n| {
        let mut pod = pod("a", Some("s"));
        pod["metadata"]["namespace"] = format!("n{n}").into();
        start(&node, &pod)
    }));
    probes[63].perform(searched(63));
    assert_eq!(probes[64].attempt(searched(64)), EPERM);
    probes[64].perform(look_up("api.example"));
    assert!(node.0.log().contains("the limit is 64 namespaces"));
}
