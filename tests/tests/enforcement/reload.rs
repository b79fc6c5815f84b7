//! Reloads.

use rustix::process::Signal;
use skillwall_lab::step::{DONE, EPERM, Step};
use skillwall_lab::{Lab, TcpServer, eventually, policy};

use crate::at;

#[test]
fn sighup_changes_a_verdict_and_a_bad_file_changes_none() {
    let lab = Lab::with(&policy(crate::NO_RULES));
    let (mut probe, send) = (lab.probe(), Step::SendTo(at("127.0.0.1:52")));
    assert_eq!(probe.attempt(send.clone()), EPERM);
    lab.write_policy(&policy(&["egress: { ports: 52 }, verdict: allow"]));
    lab.signal_agent(Signal::HUP);
    eventually("the reload is counted", || {
        lab.metric("policy_reloads_total{result=\"ok\"}") == 1.0
    });
    assert_eq!(probe.attempt(send.clone()), DONE);

    lab.write_policy(&policy(&["egress: { port: 54 }, verdict: allow"]));
    lab.cli(&["reload"]).failed(1, "policy.yaml:9:21: unknown key \"port\"");
    lab.signal_agent(Signal::HUP);
    eventually("both are counted", || lab.metric("policy_reloads_total{result=\"error\"}") == 2.0);
    assert_eq!(lab.log().matches("policy.yaml:9:21").count(), 2);
    assert!(lab.cli(&["status"]).succeeded().stdout.contains("reload refused"));
    std::fs::remove_file(lab.path("policy.yaml")).unwrap();
    lab.cli(&["reload"]).failed(1, "No such file");
    assert_eq!(
        [probe.attempt(send), probe.attempt(Step::SendTo(at("127.0.0.1:54")))],
        [DONE, EPERM]
    );
    assert_eq!(lab.metric("policy_generation"), 2.0);
}

#[test]
fn under_100_reloads_nothing_denied_passes_and_nothing_allowed_fails() {
    // The same verdicts from rules in opposite places, so that a mix of the two tables would show.
    let policies = [
        policy(&[
            "egress: { ports: 80 }, verdict: allow",
            "exec: { args_regex: stop }, verdict: deny",
        ]),
        policy(&[
            "egress: { ports: 81 }, verdict: deny",
            "exec: { args_regex: '^(go|--serve)$' }, verdict: allow",
            "stage: exec, verdict: deny",
        ])
        .replace("default_verdict: deny", "default_verdict: allow"),
    ];
    let lab = Lab::with(&policies[0]);
    let (allowed, denied) = (TcpServer::echo("127.0.0.1:80"), TcpServer::echo("127.0.0.1:81"));
    let mut probe = lab.probe();
    let connection = probe.perform(Step::Open(allowed.address));
    probe.perform(Step::StartStorm(vec![
        Step::Connect(allowed.address),
        Step::Connect(denied.address),
        Step::exec(&lab.path("probe"), &["go"]),
        Step::exec(&lab.path("probe"), &["stop"]),
    ]));
    for round in 1..=100 {
        lab.reload(&policies[round % 2]);
        probe.let_storm_advance(2);
    }
    probe.end_storm([true, false, true, false]);
    assert_eq!((probe.echo(connection), denied.connections()), (DONE, 0));
    assert_eq!(lab.metric("policy_generation"), 101.0);
}
