//! Connections that are open when the policy or the mode changes.

use std::io::{Read, Write};
use std::net::TcpStream;

use rustix::process::Signal;
use skillwall_lab::step::{DONE, EPERM, Step};
use skillwall_lab::{DEADLINE, Lab, Sink, TcpServer, policy};

use crate::{assert_reset, at};

fn allowing(ports: &str) -> String {
    policy(&[format!("egress: {{ ports: {ports} }}, verdict: allow")])
}

#[test]
fn a_reload_cuts_the_flows_that_it_forbids_and_no_others() {
    let lab = Lab::with(&allowing("80-81"));
    let servers = ["127.0.0.1:80", "127.0.0.1:81", "[::1]:81"].map(TcpServer::echo);
    let sink = Sink::new("127.0.0.1:81");
    let mut probe = lab.probe();
    let [kept, busy, idle] =
        servers.each_ref().map(|server| probe.perform(Step::Open(server.address)));
    let datagrams = probe.perform(Step::OpenUdp(sink.address));
    assert_eq!(
        [probe.echo(kept), probe.echo(busy), probe.attempt(Step::Send(datagrams, 1))],
        [DONE; 3]
    );

    lab.reload(&allowing("80"));
    assert!(probe.echo(busy).is_err());
    assert_eq!(probe.attempt(Step::Send(datagrams, 1)), EPERM);
    assert_reset(probe.attempt(Step::Receive(idle, 1)));
    servers[1..].iter().for_each(|server| server.wait_for_ends(1));
    assert_eq!((servers[1].bytes(), sink.take()), (1, 1), "nothing passed after the reload");
    assert_eq!(probe.echo(kept), DONE);
    assert!(probe.finish().stderr.contains("tried to keep its connection to 127.0.0.1:81"));
}

#[test]
fn a_change_of_mode_cuts_open_flows() {
    let lab = Lab::with(&allowing("80"));
    let server = TcpServer::echo("127.0.0.1:80");
    let mut probe = lab.probe();
    for (ends, mode) in [(1, "block"), (2, "quarantine")] {
        lab.cli(&["skill", "mode", "s", "allow"]).succeeded();
        let connection = probe.perform(Step::Open(server.address));
        assert_eq!(probe.echo(connection), DONE);
        lab.cli(&["skill", "mode", "s", mode]).succeeded();
        assert_reset(probe.attempt(Step::Receive(connection, 1)));
        let outcome = if mode == "block" { EPERM } else { Err(libc::EINPROGRESS) };
        assert_eq!(
            (probe.attempt(Step::Knock(server.address)), server.connections()),
            (outcome, ends)
        );
        server.wait_for_ends(ends);
    }
}

#[test]
fn a_start_under_a_stricter_policy_cuts_adopted_flows() {
    let mut lab = Lab::with(&allowing("80"));
    let server = TcpServer::echo("127.0.0.1:80");
    let mut probe = lab.probe();
    let connection = probe.perform(Step::Open(server.address));
    lab.stop_agent(Signal::KILL);
    assert_eq!(probe.echo(connection), DONE);
    lab.write_policy(&allowing("81"));
    lab.start(&[]);
    assert_reset(probe.attempt(Step::Receive(connection, 1)));
}

#[test]
fn replies_on_an_accepted_connection_pass_while_the_skill_is_allowed() {
    let lab = Lab::with(&policy(crate::NO_RULES));
    let mut probe = lab.probe();
    let listener = probe.perform(Step::Listen(at("127.0.0.1:8080")));
    for (mode, reason) in
        [("block", "the skill is blocked"), ("quarantine", "the skill is in quarantine")]
    {
        lab.cli(&["skill", "mode", "s", "allow"]).succeeded();
        let mut client = TcpStream::connect("127.0.0.1:8080").unwrap();
        client.set_read_timeout(Some(DEADLINE)).unwrap();
        let accepted = probe.perform(Step::Accept(listener));
        client.write_all(b"?").unwrap();
        probe.perform(Step::Receive(accepted, 1));
        probe.perform(Step::Send(accepted, 1));
        client.read_exact(&mut [0]).unwrap();

        lab.cli(&["skill", "mode", "s", mode]).succeeded();
        let _ = probe.attempt(Step::Send(accepted, 1));
        assert_eq!(client.read(&mut [0]).unwrap_err().raw_os_error(), Some(libc::ECONNRESET));
        assert_eq!(lab.json(&["events"]).pop().unwrap()["reason"], reason);
    }
}
