//! Labelled pods, in cgroups that are laid out as the kubelet does.

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};
use skillwall_lab::cluster::{
    ApiServer, Driver, NODE, cgroup_of, pod, set_running, write_config_map,
};
use skillwall_lab::dns::{self, ASKED, RESOLVER, Resolver};
use skillwall_lab::step::{DONE, EPERM, RAN, Step};
use skillwall_lab::workload::{remove_cgroup, start_in};
use skillwall_lab::{Lab, Ran, TcpServer, eventually, policy};

const FLAGS: &[&str] = &["--kubernetes", "--node-name", NODE];

fn node(rules: &[&str]) -> (Lab, ApiServer) {
    let mut lab = Lab::default();
    let search = "search skillwall.svc.cluster.local svc.cluster.local cluster.local";
    fs::write(
        lab.path("resolv.conf"),
        format!("nameserver 127.0.0.53\n{search}\noptions ndots:5\n"),
    )
    .unwrap();
    let api = ApiServer::start(&lab);
    lab.write_policy(&policy(rules));
    lab.start(FLAGS);
    (lab, api)
}

/// Returns the pod's cgroup, once it is governed.
fn schedule(lab: &Lab, api: &ApiServer, pod: &Value) -> PathBuf {
    api.apply(pod);
    let cgroup = lab.cgroup(&cgroup_of(pod, Driver::Systemd, "burstable"));
    lab.wait_in(&cgroup);
    cgroup
}

fn at(address: &str) -> SocketAddr {
    address.parse().unwrap()
}

#[test]
fn a_labelled_pod_is_found_under_each_driver_and_class_and_no_other_is_touched() {
    let (lab, api) = node(&[]);
    let server = TcpServer::echo("127.0.0.1:80");
    for driver in [Driver::Systemd, Driver::Cgroupfs] {
        for class in ["", "burstable", "besteffort"] {
            let (labelled, plain) = (pod("a", Some("s")), pod("b", None));
            let cgroup = |pod| lab.cgroup(&format!("{}/container", cgroup_of(pod, driver, class)));
            // The cgroup comes before the API's word, or after.
            let first = (class == "burstable").then(|| cgroup(&labelled));
            api.apply(&plain);
            api.apply(&labelled);
            let (free, governed) = (cgroup(&plain), first.unwrap_or_else(|| cgroup(&labelled)));
            lab.wait_in(&governed);
            let outcomes = [&governed, &free]
                .map(|it| lab.probe_in(it).attempt(Step::Connect(server.address)));
            assert_eq!(outcomes, [EPERM, DONE], "{driver:?} {class}");
        }
    }
    assert_eq!((server.connections(), lab.metric("workloads{state=\"governed\"}")), (6, 6.0));
    let asked = &api.requests()[0];
    assert!(
        asked.contains("spec.nodeName%3Dnode-1")
            && asked.contains("labelSelector=skillwall%2Fskill"),
        "{asked}"
    );
}

#[test]
fn events_name_the_namespace_the_pod_and_the_container() {
    let (lab, api) = node(&[]);
    let (mut pod, id) = (pod("reporter", Some("s")), "ab".repeat(32));
    let cgroup = schedule(&lab, &api, &pod);
    let container = cgroup.join(format!("cri-containerd-{id}.scope"));
    fs::create_dir(&container).unwrap();
    let mut probe = lab.probe_in(&container);
    let denials = || lab.json(&["events", "--verdict", "deny"]);

    assert_eq!(probe.attempt(Step::Connect(at("127.0.0.1:1"))), EPERM);
    let event = &denials()[0];
    assert_eq!(
        [&event["namespace"], &event["pod"], &event["container_id"]],
        ["team", "reporter", &id]
    );
    assert_eq!(event["run"], format!("pod-{}", pod["metadata"]["uid"].as_str().unwrap()));

    set_running(&mut pod, "main", &id);
    api.apply(&pod);
    eventually("the earlier event has the name", || denials()[0]["container"] == "main");
    assert_eq!(probe.attempt(Step::Connect(at("127.0.0.1:2"))), EPERM);
    assert_eq!(denials()[1]["container"], "main");
    assert!(lab.cli(&["events"]).stdout.contains("team/reporter/main"));
    assert!(lab.log().contains("capabilities to get around its policy"));

    remove_cgroup(&cgroup);
    eventually("the run ends", || lab.json(&["runs"])[0]["active"] == false);
    let has_pins =
        || fs::read_dir(lab.path("pins/links")).unwrap().any(|it| it.unwrap().path().is_dir());
    eventually("its pins are gone", || !has_pins());
}

#[test]
fn cluster_dns_probes_and_inbound_requests_work() {
    let (mut lab, api) =
        node(&["egress: { to: [api.example.com, db.data.svc.cluster.local] }, verdict: allow"]);
    lab.add_addresses(&["192.0.2.7"]);
    let resolver = Resolver::start(RESOLVER, |name, question| {
        let is_known = ["api.example.com", "db.data.svc.cluster.local"].contains(&name);
        let mut answer = dns::answer(
            question,
            &Vec::from_iter(is_known.then(|| dns::address(ASKED, "192.0.2.7"))),
        );
        answer[3] |= if is_known { 0 } else { 3 };
        answer
    });
    let mut pod = pod("web", Some("s"));
    pod["spec"]["containers"][0]["ports"] = json!([{ "containerPort": 8080 }]);
    pod["spec"]["containers"][0]["livenessProbe"] = json!({ "httpGet": { "port": 8081 } });
    let cgroup = schedule(&lab, &api, &pod);
    let mut probe = lab.probe_in(&cgroup);
    let listeners =
        [8080, 8081, 8082].map(|port| probe.perform(Step::Listen(at(&format!("0.0.0.0:{port}")))));

    // The second round is by an agent that has never reached the API server.
    for _ in 0..2 {
        let resolves = |name| {
            let mut getent = lab.program("getent");
            getent
                .args(["ahostsv4", name])
                .env("LOCALDOMAIN", "team.svc.cluster.local svc.cluster.local cluster.local");
            Ran::of(start_in(&cgroup, &mut getent)).stdout.contains("192.0.2.7")
        };
        assert_eq!(
            ["api.example.com", "db.data", "evil.example.com"].map(resolves),
            [true, true, false]
        );
        let heard = resolver.take();
        assert!(heard.contains(&"api.example.com.team.svc.cluster.local".to_owned()));
        assert!(heard.iter().all(|it| !it.contains("evil")));

        for (port, listener) in [8080, 8081].into_iter().zip(listeners) {
            let mut client = TcpStream::connect(("192.0.2.7", port)).unwrap();
            client.write_all(b"?").unwrap();
            let accepted = probe.perform(Step::Accept(listener));
            probe.echo(accepted).unwrap();
            client.read_exact(&mut [0]).unwrap();
        }
        assert!(
            TcpStream::connect_timeout(&at("192.0.2.7:8082"), Duration::from_millis(200)).is_err()
        );
        api.set_down(true);
        lab.store_events();
        lab.stop_agent(Signal::KILL);
        lab.start(FLAGS);
    }
    let events = lab.json(&["events", "--verdict", "deny"]);
    assert!(
        events.iter().any(|it| it["kind"] == "listen" && it["dest"]["port"] == 8082),
        "{events:#?}"
    );
}

#[test]
fn losing_the_api_server_changes_nothing_and_the_agent_catches_up() {
    let (lab, api) = node(&[]);
    let forbidden = Step::Connect(at("127.0.0.1:1"));
    let mut first = pod("first", Some("s"));
    let mut probe = lab.probe_in(&schedule(&lab, &api, &first));

    for expires in [false, true] {
        let errors = lab.metric("kubernetes_errors_total");
        api.set_down(true);
        eventually("the watch fails", || lab.metric("kubernetes_errors_total") > errors);
        let late = pod("late", Some("s"));
        let cgroup = lab.cgroup(&cgroup_of(&late, Driver::Cgroupfs, ""));
        api.apply(&late);
        if expires {
            api.compact();
        }
        assert_eq!((probe.attempt(forbidden.clone()), lab.get("/readyz").0), (EPERM, 200));
        assert!(!lab.is_governed(&cgroup));
        api.set_down(false);
        lab.wait_in(&cgroup);
    }
    assert_eq!(api.requests().iter().filter(|it| !it.contains("watch=true")).count().min(2), 2);

    // Neither its own edit of its labels nor a forced deletion frees a pod that still runs.
    first["metadata"]["labels"] = json!({ "skillwall/skill": "another" });
    for tell in [ApiServer::apply, ApiServer::delete] {
        tell(&api, &first);
        schedule(&lab, &api, &pod("fence", Some("s")));
        assert_eq!(probe.attempt(forbidden.clone()), EPERM);
        assert_eq!(probe.attempt(Step::exec(&lab.path("probe"), &[])), RAN);
    }
}

#[test]
fn a_label_that_names_no_registered_skill_opens_nothing() {
    let (lab, api) = node(&["verdict: allow"]);
    let server = TcpServer::echo("127.0.0.1:80");
    for (label, outcome) in [("", EPERM), ("typo", Err(libc::EINPROGRESS))] {
        let pod = pod("a", Some(label));
        let mut probe = lab.probe_in(&lab.cgroup(&cgroup_of(&pod, Driver::Systemd, "")));
        api.apply(&pod);
        eventually("it is governed", || {
            probe.attempt(Step::OpenUdp(at("127.115.119.1:9"))) == Err(libc::EISCONN)
        });
        assert_eq!(probe.attempt(Step::Knock(server.address)), outcome);
        assert_ne!(probe.attempt(Step::exec(&lab.path("probe"), &[])), RAN);
    }
    assert_eq!(server.connections(), 0);
    assert_eq!(lab.json(&["skill", "show", "typo"])[0]["mode"], "quarantine");
}

#[test]
fn only_root_on_the_node_starts_programs_in_a_pod_past_its_rules() {
    let (lab, api) = node(&["exec: { path: 'true' }, verdict: deny"]);
    let cgroup = schedule(&lab, &api, &pod("a", Some("s")));
    let runs = |how: &str| {
        let mut shell = lab.program("sh");
        Ran::of(start_in(
            &cgroup,
            shell.args(["-c", &format!("{how} sh -c '/bin/true && echo ran'")]),
        ))
        .stdout
            == "ran\n"
    };
    assert!(runs(""), "a runtime's helper is stopped");
    for contained in
        ["unshare --pid --fork", "unshare --map-root-user", "setpriv --bounding-set -sys_admin"]
    {
        assert!(!runs(contained), "{contained}");
    }
    assert_eq!(lab.decisions("exec", "deny"), 3);
}

#[test]
fn an_updated_config_map_is_loaded_with_no_signal_and_a_bad_one_is_not() {
    let mut lab = Lab::default();
    let (directory, server) = (lab.path("config"), TcpServer::echo("127.0.0.1:80"));
    let open = policy(&["stage: egress, verdict: allow"]);
    for path in [directory.clone(), format!("{directory}/policy.yaml")] {
        write_config_map(&directory, "policy.yaml", &policy(&[""; 0]));
        lab.start(&["--policy", &path]);
        let mut probe = lab.probe();
        assert_eq!(probe.attempt(Step::Connect(server.address)), EPERM);
        write_config_map(&directory, "policy.yaml", &open);
        eventually("it is loaded", || probe.attempt(Step::Connect(server.address)) == DONE);

        write_config_map(&directory, "policy.yaml", "version: 1\npolicis: []");
        eventually("it is refused", || lab.metric("policy_last_reload_successful") == 0.0);
        let error = lab.json(&["status"])[0]["reload_error"].to_string();
        assert!(error.contains("/config/policy.yaml:2:1: unknown key"), "{error}");
        assert_eq!(probe.attempt(Step::Connect(server.address)), DONE);

        write_config_map(&directory, "policy.yaml", &open);
        eventually("it is mended", || lab.metric("policy_last_reload_successful") == 1.0);
        let reloads = ["ok", "error"]
            .map(|it| lab.metric(&format!("policy_reloads_total{{result=\"{it}\"}}")));
        assert_eq!(reloads, [2.0, 1.0]);
        probe.finish();
        lab.stop_agent(Signal::TERM);
    }
}

#[test]
fn kubernetes_without_a_node_or_an_account_is_refused() {
    let lab = Lab::default();
    lab.write_policy(&policy(&[""; 0]));
    Ran::of(&mut lab.agent_command(&["--kubernetes"])).failed(2, "--node-name");
    Ran::of(&mut lab.agent_command(FLAGS)).failed(1, "needs a service account, or KUBECONFIG");
}

#[test]
fn a_pod_cannot_name_the_cgroup_of_another() {
    let (lab, api) = node(&[]);
    let (victim, mut forged) = (pod("victim", None), pod("forged", Some("s")));
    let free = lab.cgroup(&cgroup_of(&victim, Driver::Systemd, "burstable"));
    forged["metadata"]["annotations"] =
        json!({ "kubernetes.io/config.mirror": victim["metadata"]["uid"] });
    schedule(&lab, &api, &forged);
    assert_eq!(lab.probe_in(&free).attempt(Step::SendTo(at("127.0.0.1:9"))), DONE);
}
