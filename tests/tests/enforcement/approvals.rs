//! The kernel's part in approvals: what waits, and what a grant lets through.

use rustix::process::Signal;
use skillwall_lab::dns::{self, Resolver};
use skillwall_lab::step::{DONE, EPERM, RAN, Step};
use skillwall_lab::{Lab, Ran, Sink, TcpServer, eventually, greeting, policy};

use crate::{KILLED, assert_reset, at, count_events};

const HOLD: &str = "id: ask, stage: egress, verdict: pending_approval";

#[test]
fn a_held_connection_waits_for_its_answer() {
    let mut lab = Lab::with(&policy(&[HOLD]));
    let servers = ["127.0.0.1:80", "[::1]:80"].map(TcpServer::echo);
    let mut probe = lab.probe();
    for server in &servers {
        probe.begin(Step::Open(server.address));
        let id = lab.held();
        assert_eq!(server.connections(), 0);
        if server.address.is_ipv4() {
            lab.stop_agent(Signal::KILL);
            lab.start(&[]);
        }
        assert_eq!(lab.approve(&[]), id);
        let connection = probe.outcome().unwrap();
        // It outlasts a new look at the rules.
        lab.reload(&policy(&[HOLD, "id: other, priority: 1, egress: { ports: 1 }, verdict: deny"]));
        assert_eq!((probe.echo(connection), server.connections()), (DONE, 1));

        probe.begin(Step::Connect(server.address));
        lab.cli(&["reject", &lab.held()]).succeeded();
        assert!(probe.outcome().is_err());
        assert_eq!(probe.attempt(Step::Connect(server.address)), EPERM);
        assert_eq!((probe.echo(connection), server.connections()), (DONE, 1));
    }
    assert_eq!(lab.json(&["approvals", "--all"]).len(), 4);
    assert_eq!(lab.decisions("egress", "pending_approval"), 4, "a further SYN is no decision");
    assert_eq!(count_events(&lab, &["--stage", "egress", "--verdict", "allow"]), 2);
}

#[test]
fn an_approval_is_for_that_action_once_and_beats_no_denial() {
    let asks = policy(&[HOLD, "exec: { args_regex: '^ask' }, verdict: pending_approval"]);
    let lab = Lab::with(&asks);
    let (mut probe, sink) = (lab.probe(), Sink::new("127.0.0.1:80"));

    assert_eq!(probe.perform(Step::Repeat(20, Step::SendTo(sink.address).into())), 0);
    lab.approve(&[]);
    probe.perform(Step::StartStorm(vec![Step::SendTo(sink.address); 4]));
    for step in 0..4 {
        eventually("each has tried", || {
            probe.perform(Step::StormCount { step, succeeded: false }) > 0
        });
    }
    probe.perform(Step::StopStorm);
    assert_eq!(sink.take(), 1);

    lab.approve(&["--run"]);
    lab.reload(&asks.replace(HOLD, "stage: egress, verdict: deny"));
    assert_eq!(probe.attempt(Step::SendTo(sink.address)), EPERM);
    lab.reload(&asks);
    lab.cli(&["skill", "mode", "s", "block"]).succeeded();
    assert_eq!(probe.attempt(Step::SendTo(sink.address)), EPERM);
    lab.cli(&["skill", "mode", "s", "allow"]).succeeded();
    assert_eq!(probe.perform(Step::Repeat(3, Step::SendTo(sink.address).into())), 3);
    assert_eq!(sink.take(), 3);

    let padding = "x".repeat(20_000);
    let mut start = |arguments: &[&str]| probe.attempt(Step::exec(&lab.path("probe"), arguments));
    assert_eq!(start(&["ask", &padding, "a b"]), KILLED);
    lab.approve(&[]);
    assert_eq!(
        [start(&["ask", &padding, "a", "b"]), start(&["ask", &padding, "a c"])],
        [KILLED; 2]
    );
    assert_eq!([start(&["ask", &padding, "a b"]), start(&["ask", &padding, "a b"])], [RAN, KILLED]);
    for other in ["127.0.0.1:81", "127.0.0.2:80"] {
        assert_eq!(probe.attempt(Step::SendTo(at(other))), EPERM);
    }
}

#[test]
fn an_approved_launch_goes_by_the_rules_until_the_next_quarantine() {
    let lab = Lab::with(&crate::skill_with(
        "mode: quarantine",
        &["egress: { ports: 80 }, verdict: allow"],
    ));
    let server = TcpServer::echo("127.0.0.1:80");
    let launch = |flags: &[&str]| {
        Ran::of(lab.command(&["run", "--skill", "s"]).args(flags).args([
            "--",
            &lab.path("probe"),
            "--serve",
        ]))
    };
    let (first, id) = (launch(&[]), lab.held());
    first.failed(75, &format!("--approval {id}"));
    launch(&[]).failed(75, &id);
    launch(&["--approval", &id]).failed(75, &id);
    assert_eq!(lab.approve(&[]), id);
    launch(&[]).failed(75, &id);

    let mut probe = lab.probe_with(&["--skill", "s", "--approval", &id]);
    launch(&["--approval", &id]).failed(126, "has been used");
    let connection = probe.perform(Step::Open(server.address));
    lab.cli(&["reload"]).succeeded();
    assert_eq!(
        [probe.echo(connection), probe.attempt(Step::exec(&lab.path("probe"), &[]))],
        [DONE, RAN]
    );
    assert_eq!(probe.attempt(Step::Connect(at("127.0.0.1:81"))), EPERM);

    lab.cli(&["skill", "mode", "s", "quarantine"]).succeeded();
    assert_reset(probe.attempt(Step::Receive(connection, 1)));
    probe.begin(Step::Connect(server.address));
    lab.approve(&[]);
    assert_eq!(probe.outcome(), DONE);
}

#[test]
fn an_approved_name_carries_no_other_past_its_denial() {
    let lab = Lab::with(&policy(&[
        "egress: { to: held.test }, verdict: pending_approval",
        "egress: { to: denied.test }, verdict: deny",
    ]));
    lab.add_addresses(&["192.0.2.1"]);
    let server = TcpServer::echo("192.0.2.1:443");
    Resolver::start(dns::RESOLVER, |_, asked| {
        dns::answer(asked, &[dns::address(dns::ASKED, "192.0.2.1")])
    });
    let mut probe = lab.probe();
    probe.perform(dns::look_up("held.test"));
    for (name, passes) in [("denied.test", false), ("held.test", true)] {
        probe.begin(Step::Open(server.address));
        let id = lab.approve(&[]);
        assert_eq!(lab.approval(&id)["event"]["tool"], "held.test:443");
        let connection = probe.outcome().unwrap();
        let _ = probe.attempt(Step::Write(connection, greeting::http(name)));
        assert_eq!(probe.attempt(Step::Receive(connection, 1)).is_ok(), passes, "{name}");
        assert_eq!(server.bytes() > 0, passes);
    }
}
