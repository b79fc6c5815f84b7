//! Enforcement outlives the agent.

use std::fs;

use rustix::process::Signal;
use skillwall_lab::step::{DONE, EPERM, RAN, Step};
use skillwall_lab::{Lab, Ran, TcpServer, eventually, policy};

use crate::cost::{RUN, a_cent_each};
use crate::{KILLED, at, count_events, is_alive};

#[test]
fn after_kill_9_a_run_stays_enforced_and_capped_and_is_adopted() {
    let mut lab = Lab::with(&a_cent_each(10));
    let server = TcpServer::echo("127.0.0.1:80");
    let connect = |times| Step::Repeat(times, Step::Connect(server.address).into());
    let mut probe = lab.probe_with(&[RUN, &["--session", "chat"]].concat());
    assert_eq!((probe.perform(connect(4)), count_events(&lab, &["--stage", "egress"])), (4, 4));
    lab.stop_agent(Signal::KILL);
    assert_eq!((probe.perform(connect(9)), server.connections()), (6, 10));

    lab.write_policy(&a_cent_each(12));
    lab.start(&[]);
    assert_eq!((lab.spend("r"), lab.metric("runs_active")), (10.0, 1.0));
    let missed = lab.json(&["events", "--run", "r", "--verdict", "deny"]);
    assert_eq!(
        [&missed[0]["reason"], &missed[0]["session"]],
        ["over the cost cap of 10 cents", "chat"]
    );
    assert_eq!(probe.perform(connect(5)), 2);
    assert_eq!((lab.decisions("egress", "allow"), lab.decisions("egress", "deny")), (12, 6));

    assert_eq!(probe.finish().code, 0);
    let run = &lab.json(&["runs"])[0];
    assert_eq!((&run["active"], &run["exit_code"]), (&false.into(), &0.into()));
}

#[test]
fn restarts_leave_no_gap_and_charge_nothing_twice() {
    let mut lab = Lab::with(&policy(&[
        "egress: { ports: 80 }, cost: { per_action_cents: 1 }, verdict: allow",
        "exec: { args_regex: go }, cost: { per_action_cents: 0.5 }, verdict: allow",
        "exec: { args_regex: stop }, verdict: deny",
    ]));
    let mut probe = lab.probe_with(RUN);
    let server = TcpServer::echo("127.0.0.1:80");
    probe.perform(Step::StartStorm(vec![
        Step::Connect(server.address),
        Step::SendTo(at("127.0.0.1:81")),
        Step::exec(&lab.path("probe"), &["go"]),
        Step::exec(&lab.path("probe"), &["stop"]),
    ]));
    for signal in [Signal::KILL, Signal::TERM, Signal::KILL] {
        lab.stop_agent(signal);
        probe.let_storm_advance(4);
        lab.start(&[]);
        probe.let_storm_advance(4);
    }
    let [connections, _, programs, _] = probe.end_storm([true, false, true, false]);
    assert_eq!(lab.spend("r"), connections as f64 + programs as f64 / 2.0);
    assert_eq!(lab.decisions("exec", "allow"), programs + 1);
}

#[test]
fn a_command_that_ends_while_there_is_no_agent_leaves_nothing_running() {
    let mut lab = Lab::with(&policy(crate::NO_RULES));
    let mut probe = lab.probe();
    let script = format!("sleep 1000 2>/dev/null & echo $! > {}", lab.path("pid"));
    assert_eq!(probe.attempt(Step::exec("/bin/sh", &["-c", &script])), RAN);
    lab.stop_agent(Signal::KILL);
    assert_eq!(probe.finish().code, 0);
    let leftover = fs::read_to_string(lab.path("pid")).unwrap().trim().parse().unwrap();
    eventually("the leftover is dead", || !is_alive(leftover));
    lab.start(&[]);
    eventually("the run is over", || lab.json(&["runs"])[0]["active"] == false);
    assert!(!lab.cgroup_root.join("s").exists());
}

#[test]
fn detach_ends_enforcement_and_spend_outlasts_it() {
    let mut lab = Lab::with(
        &a_cent_each(3)
            .replace("stage: exec, verdict: allow", "exec: { args_regex: serve }, verdict: allow"),
    );
    let send = |times| Step::Repeat(times, Step::SendTo(at("127.0.0.1:9")).into());
    let mut probe = lab.probe_with(RUN);
    assert_eq!(probe.perform(send(2)), 2);
    Ran::of(&mut lab.with_directories("detach")).failed(1, "a running agent uses");
    lab.stop_agent(Signal::TERM);
    assert_eq!(probe.attempt(Step::exec(&lab.path("probe"), &[])), KILLED);

    Ran::of(&mut lab.with_directories("detach")).failed(0, "no longer governed");
    assert_eq!(
        (probe.perform(send(5)), probe.attempt(Step::exec(&lab.path("probe"), &[]))),
        (5, RAN)
    );
    drop(probe);
    Ran::of(&mut lab.with_directories("detach")).succeeded();
    assert!(!lab.cgroup_root.exists() && !fs::exists(lab.path("pins/v1")).unwrap());
    assert!(!fs::read_to_string("/proc/thread-self/mounts").unwrap().contains(&lab.path("pins")));

    lab.start(&[]);
    lab.cli(&["spend", "r", "0.5"]).succeeded();
    assert_eq!((lab.probe_with(RUN).perform(send(5)), lab.spend("r")), (0, 2.5));
}

#[test]
fn an_agent_that_cannot_start_leaves_enforcement_as_it_was() {
    let mut lab = Lab::with(&policy(&["egress: { ports: 52 }, verdict: allow"]));
    let mut probe = lab.probe();
    lab.stop_agent(Signal::KILL);
    fs::create_dir(lab.path("pins/v2")).unwrap();
    Ran::of(&mut lab.agent_command(&[])).failed(1, "holds pins of layout 2");
    fs::remove_dir(lab.path("pins/v2")).unwrap();
    lab.write_policy("");
    Ran::of(&mut lab.agent_command(&[])).failed(1, "the file is empty");
    assert_eq!(probe.attempt(Step::SendTo(at("127.0.0.1:52"))), DONE);
    assert_eq!(probe.attempt(Step::SendTo(at("127.0.0.1:54"))), EPERM);
}

#[test]
fn a_full_event_buffer_loses_events_and_no_verdict() {
    const TRIES: u64 = 60_000;
    let lab = Lab::with(&policy(&["egress: { ports: 52 }, verdict: allow"]));
    let mut probe = lab.probe();
    let socket = probe.perform(Step::OpenUdp(at("127.0.0.1:54")));
    lab.signal_agent(Signal::STOP);
    let passed = probe.perform(Step::Repeat(TRIES, Step::Send(socket, 1).into()));
    let allowed = probe.attempt(Step::SendTo(at("127.0.0.1:52")));
    lab.signal_agent(Signal::CONT);
    assert_eq!((passed, allowed, lab.decisions("egress", "deny")), (0, DONE, TRIES));
    let (stored, lost) =
        (count_events(&lab, &["--stage", "egress"]), lab.metric("events_dropped_total") as u64);
    assert!(lost > 0 && stored + lost == TRIES + 1, "{stored} stored, {lost} lost");
}
