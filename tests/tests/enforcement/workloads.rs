//! Cgroups that a skill's `cgroups` selects.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;

use rustix::process::Signal;
use skillwall_lab::dns::{self, ASKED, RESOLVER, Resolver, look_up};
use skillwall_lab::step::{DONE, EPERM, RAN, Step};
use skillwall_lab::workload::{remove_cgroup, start_in};
use skillwall_lab::{DEADLINE, Lab, Ran, Sink, TcpServer, eventually, policy};

use crate::{KILLED, NO_RULES, assert_reset, at, is_alive, skill_with};

fn selecting(lab: &Lab, rules: &[&str]) -> String {
    let glob = format!("{}/system.slice/agent-*.service", lab.scratch());
    skill_with(&format!("listen: [8080], cgroups: ['{glob}']"), rules)
}

fn lab_with(rules: &[&str]) -> Lab {
    let mut lab = Lab::default();
    lab.write_policy(&selecting(&lab, rules));
    lab.start(&[]);
    lab
}

#[test]
fn a_selected_cgroup_is_a_run_with_rules_names_spend_modes_and_approvals() {
    let lab = lab_with(&[
        "egress: { to: api.example.com }, cost: { per_action_cents: 1 }, cap_cost_cents: 2, verdict: cap_cost",
        "egress: { to: 127.0.0.1, ports: 82 }, verdict: pending_approval",
        "exec: { args_regex: stop }, verdict: deny",
    ]);
    lab.add_addresses(&["192.0.2.7"]);
    let _resolver =
        Resolver::start(RESOLVER, |_, it| dns::answer(it, &[dns::address(ASKED, "192.0.2.7")]));
    let [named, closed, held] =
        ["192.0.2.7:80", "127.0.0.1:81", "127.0.0.1:82"].map(TcpServer::echo);
    let [unit, other] =
        ["agent-a", "cron"].map(|it| lab.cgroup(&format!("system.slice/{it}.service/inner")));
    lab.wait_in(&unit);
    let (mut probe, mut bystander) = (lab.probe_in(&unit), lab.probe_in(&other));
    let exec = |argument| Step::exec(&lab.path("probe"), &[argument]);

    assert_eq!((probe.attempt(Step::Connect(closed.address)), closed.connections()), (EPERM, 0));
    assert_eq!((probe.attempt(exec("go")), probe.attempt(exec("stop"))), (RAN, KILLED));
    assert_eq!(probe.attempt(look_up("other.example.com")), EPERM);
    probe.perform(look_up("api.example.com"));
    assert_eq!(probe.perform(Step::Repeat(5, Step::Connect(named.address).into())), 2);
    probe.begin(Step::Connect(held.address));
    lab.approve(&[]);
    assert_eq!((probe.outcome(), held.connections()), (DONE, 1));

    // Its Unix sockets are its own affair, but for the agent's.
    let _journal = std::os::unix::net::UnixListener::bind(lab.path("journal")).unwrap();
    Ran::of(lab.program("chmod").args(["777", "journal"])).succeeded();
    assert_eq!(probe.attempt(Step::UnixConnect(lab.path("journal"))), DONE);
    Ran::of(start_in(&unit, &mut lab.command(&["skill", "mode", "s", "allow"])))
        .failed(1, "may not use the agent");

    lab.cli(&["skill", "mode", "s", "block"]).succeeded();
    assert_ne!(probe.attempt(exec("go")), RAN);
    assert_eq!(
        [bystander.attempt(Step::Connect(closed.address)), bystander.attempt(exec("stop"))],
        [DONE, RAN]
    );
    assert!(!lab.is_governed(&other));

    let [run] = &lab.json(&["runs"])[..] else { panic!("each matching cgroup is one run") };
    assert_eq!(run["cgroup"], format!("{}/system.slice/agent-a.service", lab.scratch()));
    assert_eq!((&run["spend_cents"], &run["skill"]), (&2.0.into(), &"s".into()));
    remove_cgroup(unit.parent().unwrap());
    eventually("the run ends", || lab.metric("runs_active") == 0.0);
}

#[test]
fn a_reload_takes_in_a_running_service_with_its_sockets_and_lets_it_go() {
    let lab = Lab::with(&policy(NO_RULES));
    lab.add_addresses(&["192.0.2.7"]);
    let [open, closed] = ["127.0.0.1:80", "127.0.0.1:81"].map(TcpServer::echo);
    let (sink, unit) = (Sink::new("127.0.0.1:81"), lab.cgroup("system.slice/agent-a.service"));
    let mut probe = lab.probe_in(&unit);
    let [kept, cut] = [&open, &closed].map(|it| probe.perform(Step::Open(it.address)));
    let datagrams = probe.perform(Step::OpenUdp(sink.address));
    let listener = probe.perform(Step::Listen(at("192.0.2.7:8080")));
    let mut client = TcpStream::connect("192.0.2.7:8080").unwrap();
    client.set_read_timeout(Some(DEADLINE)).unwrap();
    let accepted = probe.perform(Step::Accept(listener));

    for _ in 0..2 {
        lab.reload(&selecting(&lab, &["egress: { ports: 80 }, verdict: allow"]));
        assert_eq!((probe.attempt(Step::Send(datagrams, 1)), sink.take()), (EPERM, 0));
        assert_eq!(probe.attempt(Step::Connect(closed.address)), EPERM);
        assert!(probe.echo(kept).is_ok());
        client.write_all(b"?").unwrap();
        assert!(probe.echo(accepted).is_ok());
        client.read_exact(&mut [0]).unwrap();

        closed.wait_for_ends(1);
        lab.reload(&policy(NO_RULES));
        assert_eq!(probe.attempt(Step::Connect(closed.address)), DONE);
        assert!(is_alive(probe.pid()) && !lab.is_governed(&unit));
    }
    assert_reset(probe.echo(cut));
    let runs = lab.json(&["runs"]);
    assert!(runs.len() == 2 && runs.iter().all(|it| it["active"] == false), "{runs:#?}");
}

#[test]
fn a_workload_stays_governed_through_restarts_and_is_freed_by_detach() {
    let mut lab =
        lab_with(&["egress: { ports: 80 }, cost: { per_action_cents: 1 }, verdict: allow"]);
    let (server, unit) =
        (TcpServer::echo("127.0.0.1:80"), lab.cgroup("system.slice/agent-a.service"));
    lab.wait_in(&unit);
    let mut probe = lab.probe_in(&unit);
    let forbidden = Step::SendTo(at("127.0.0.1:81"));
    probe.perform(Step::StartStorm(vec![Step::Connect(server.address), forbidden.clone()]));
    for signal in [Signal::KILL, Signal::TERM] {
        lab.stop_agent(signal);
        probe.let_storm_advance(2);
        lab.start(&[]);
    }
    let [connections, _] = probe.end_storm([true, false]);
    let [run] = &lab.json(&["runs"])[..] else { panic!("it is still one run") };
    assert_eq!(run["spend_cents"], connections as f64);

    lab.stop_agent(Signal::TERM);
    Ran::of(&mut lab.with_directories("detach")).succeeded();
    assert!(probe.attempt(forbidden).is_ok() && !fs::exists(lab.path("pins/links")).unwrap());
}

#[test]
fn the_agents_own_cgroup_is_never_governed() {
    let mut lab = Lab::default();
    let own = lab.cgroup("system.slice/agent-self.service");
    lab.write_policy(&selecting(&lab, NO_RULES));
    lab.start(&[]);
    lab.reload(&policy(NO_RULES));
    fs::write(own.join("cgroup.procs"), lab.agent_pid().to_string()).unwrap();
    lab.reload(&selecting(&lab, NO_RULES));
    assert!(lab.log().contains("not governed: the agent itself") && !lab.is_governed(&own));
    assert_eq!(lab.metric("workloads{state=\"waiting\"}"), 1.0);
}

#[test]
fn no_permitted_action_fails_as_a_service_is_freed() {
    let rules = ["egress: { ports: 9 }, verdict: allow"];
    let lab = lab_with(&rules);
    let unit = lab.cgroup("system.slice/agent-a.service");
    lab.wait_in(&unit);
    let mut probe = lab.probe_in(&unit);
    let socket = lab.path("open.sock");
    let listener = UnixListener::bind(&socket).unwrap();
    fs::set_permissions(&socket, fs::Permissions::from_mode(0o777)).unwrap();
    std::thread::spawn(move || listener.incoming().for_each(drop));
    let send = Step::SendTo(at("127.0.0.1:9"));
    let steps = vec![send.clone(), send, Step::exec("/bin/true", &[]), Step::UnixConnect(socket)];
    probe.perform(Step::StartStorm(steps));
    for _ in 0..10 {
        lab.reload(&policy(NO_RULES));
        lab.reload(&selecting(&lab, &rules));
    }
    probe.let_storm_advance(4);
    probe.end_storm([true; 4]);
    assert_eq!(lab.log().matches("no longer governed").count(), 10);
}

#[test]
fn a_restart_that_frees_a_service_cuts_nothing_first() {
    let mut lab = lab_with(&["egress: { ports: 9 }, verdict: allow"]);
    let unit = lab.cgroup("system.slice/agent-a.service");
    lab.wait_in(&unit);
    let mut probe = lab.probe_in(&unit);
    probe.perform(Step::StartStorm(vec![Step::SendTo(at("127.0.0.1:9"))]));
    lab.stop_agent(Signal::TERM);
    lab.write_policy(&policy(NO_RULES));
    lab.start(&[]);
    probe.let_storm_advance(1);
    probe.end_storm([true]);
    assert_eq!(probe.attempt(Step::SendTo(at("127.0.0.1:81"))), DONE);
}
