//! Spend, and the caps on it.

use std::io::Write;

use skillwall_lab::step::{DONE, EPERM, RAN, Step};
use skillwall_lab::{Lab, Sink, TcpServer, eventually, policy};

use crate::{assert_reset, refusal};

pub fn a_cent_each(cap: u64) -> String {
    policy(&[format!(
        "stage: egress, cost: {{ per_action_cents: 1 }}, cap_cost_cents: {cap}, verdict: cap_cost"
    )])
}

pub const RUN: &[&str] = &["--skill", "s", "--run-id", "r"];

#[test]
fn of_eight_racing_processes_exactly_the_cap_passes() {
    let lab = Lab::with(&a_cent_each(100));
    for round in 1..=3 {
        let server = TcpServer::echo("127.0.0.1:0");
        assert_eq!(
            lab.probe().perform(Step::Race { to: server.address, processes: 8, each: 50 }),
            100
        );
        assert_eq!(server.connections(), 100);
        assert_eq!(
            (lab.decisions("egress", "allow"), lab.decisions("egress", "deny")),
            (100 * round, 300 * round)
        );
    }
    assert_eq!(lab.metric("spend_cents_total{skill=\"s\"}"), 300.0);
}

#[test]
fn a_transfer_that_crosses_the_cap_is_cut() {
    const MEGABYTE: u64 = 1_000_000;
    let lab = Lab::with(&policy(&[
        "stage: egress, cost: { per_mb_cents: 2 }, cap_cost_cents: 2, verdict: cap_cost",
    ]));
    let drain = TcpServer::serve("127.0.0.1:80", |_, _| {});
    let mut probe = lab.probe_with(RUN);
    let upload = probe.perform(Step::Open(drain.address));
    probe.perform(Step::Send(upload, 950_000));
    eventually("what is under the cap has arrived", || drain.bytes() == 950_000);
    assert_eq!(lab.spend("r"), 1.9);
    assert_reset(probe.attempt(Step::Send(upload, 20 * MEGABYTE)));
    drain.wait_for_ends(1);
    assert!(drain.bytes() <= MEGABYTE && lab.spend("r") <= 2.0, "{}", drain.bytes());
    assert!(probe.finish().stderr.contains("over the cost cap of 2 cents"));

    let source =
        TcpServer::serve("127.0.0.1:81", |stream, _| drop(stream.write_all(&[0; 2_000_000])));
    let mut probe = lab.probe();
    let download = probe.perform(Step::Open(source.address));
    probe.perform(Step::Send(download, 1));
    assert_reset(probe.attempt(Step::Receive(download, MEGABYTE)));
}

#[test]
fn every_passed_action_is_charged_exactly() {
    let lab = Lab::with(&policy(&[
        "egress: { protocols: tcp }, cost: { per_action_cents: 0.1, per_mb_cents: 10 }, verdict: allow",
        "egress: { ports: 52 }, cost: { per_action_cents: 2 }, verdict: audit",
        "egress: { ports: 54 }, cost: { per_action_cents: 1000 }, verdict: deny",
        "exec: { path: tool }, cost: { per_action_cents: 30 }, cap_cost_cents: 70, verdict: cap_cost",
    ]));
    let (server, sink, tool) =
        (TcpServer::echo("127.0.0.1:80"), Sink::new("127.0.0.1:52"), lab.install_probe("tool"));
    let mut probe = lab.probe_with(RUN);
    let connection = probe.perform(Step::Open(server.address));
    assert_eq!(lab.spend("r"), 0.1);
    probe.perform(Step::Send(connection, 1000));
    probe.perform(Step::Receive(connection, 1000));
    assert_eq!(lab.spend("r"), 0.12);

    let mut probe = lab.probe_with(&["--skill", "s", "--run-id", "second"]);
    probe.perform(Step::Repeat(2, Step::SendTo(sink.address).into()));
    let connected = probe.perform(Step::OpenUdp(sink.address));
    probe.perform(Step::Repeat(5, Step::Send(connected, 1).into()));
    assert_eq!(probe.attempt(Step::SendTo(crate::at("127.0.0.1:54"))), EPERM);
    assert_eq!((sink.take(), lab.spend("second")), (7, 6.0));
    let outcomes = [(); 3].map(|()| probe.attempt(Step::exec(&tool, &[])));
    assert_eq!((outcomes, lab.spend("second")), ([RAN, RAN, refusal(&lab)], 66.0));
}

#[test]
fn launches_with_one_run_id_share_its_spend_with_what_is_reported() {
    let lab = Lab::with(&a_cent_each(10));
    let server = TcpServer::echo("127.0.0.1:80");
    let connect = |times| Step::Repeat(times, Step::Connect(server.address).into());
    let (mut first, mut second) = (lab.probe_with(RUN), lab.probe_with(RUN));
    assert_eq!((first.perform(connect(2)), second.perform(connect(2))), (2, 2));
    drop((first, second));
    assert_eq!(lab.json(&["spend", "r", "2.5"])[0]["spend_cents"], 6.5);

    let mut third = lab.probe_with(RUN);
    let connection = third.perform(Step::Open(server.address));
    assert_eq!(third.perform(connect(5)), 2);
    assert_eq!(third.echo(connection), DONE);
    assert_eq!(lab.probe().perform(connect(11)), 10, "another run has its own spend");

    lab.cli(&["spend", "r", "1"]).succeeded();
    assert_reset(third.attempt(Step::Receive(connection, 1)));
    lab.cli(&["spend", "nobody", "1"]).failed(1, "no run has the id");
    lab.cli(&["spend", "r", "-1"]).failed(2, "is negative");
    assert_eq!(lab.spend("r"), 10.5);
}

#[test]
fn a_datagram_socket_pays_once_for_each_peer_and_for_its_bytes() {
    let lab = Lab::with(&policy(&[
        "egress: { ports: 1-2 }, verdict: allow",
        "egress: { ports: 3 }, cost: { per_action_cents: 1, per_mb_cents: 1000 }, verdict: allow",
    ]));
    let [first, free, costly] = ["127.0.0.1:1", "127.0.0.1:2", "127.0.0.1:3"].map(Sink::new);
    let mut probe = lab.probe_with(RUN);
    let socket = probe.perform(Step::OpenUdp(first.address));
    probe.perform(Step::Reconnect(socket, costly.address));
    probe.perform(Step::SendFrom(socket, free.address));
    probe.perform(Step::Send(socket, 499));
    probe.perform(Step::SendFrom(socket, costly.address));
    assert_eq!((costly.take(), lab.spend("r"), lab.decisions("egress", "allow")), (2, 1.5, 2));
    probe.perform(Step::SendTo(costly.address));
    assert_eq!(lab.spend("r"), 2.501);
    // It is an action when it is begun, and again when it leaves a socket that is now connected.
    // Over IPv4, connecting would redirect it.
    let (free, costly) = (Sink::new("[::1]:2"), Sink::new("[::1]:3"));
    probe.perform(Step::SendCorked(costly.address, free.address));
    assert_eq!((costly.take(), lab.spend("r")), (1, 5.501));
}
