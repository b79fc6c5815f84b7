//! Rules by address, port and protocol.

use skillwall_lab::step::{DONE, EPERM, Step};
use skillwall_lab::{Lab, Probe, Sink, TcpServer, policy};

use crate::{at, count_events};

#[test]
fn only_an_allowed_connection_reaches_its_listener() {
    let lab = Lab::with(&policy(&[
        "priority: 1, egress: { to: 127.0.0.9, ports: 81 }, verdict: deny",
        "priority: 2, egress: { to: [127.0.0.0/24, '::1'], except: 127.0.0.7, ports: 80-82, protocols: tcp }, verdict: allow",
        "priority: 3, egress: { to: 127.0.0.1, ports: 80 }, verdict: deny",
    ]));
    let mut probe = lab.probe();
    for (address, passes) in [
        ("127.0.0.1:80", true),
        ("127.0.0.255:82", true),
        ("127.0.0.9:80", true),
        ("[::1]:81", true),
        ("127.0.0.9:81", false),
        ("127.0.0.7:80", false),
        ("127.0.1.0:80", false),
        ("127.0.0.1:79", false),
        ("127.0.0.1:83", false),
        ("[::1]:83", false),
    ] {
        let server = TcpServer::echo(address);
        let expected = if passes { DONE } else { EPERM };
        assert_eq!(probe.attempt(Step::Connect(server.address)), expected, "{address}");
        assert_eq!(server.connections(), u64::from(passes), "{address}");
    }
    assert_eq!(probe.attempt(Step::SendTo(at("127.0.0.1:81"))), EPERM, "the rule is for TCP");
    assert_eq!((lab.decisions("egress", "allow"), lab.decisions("egress", "deny")), (4, 7));
}

#[test]
fn datagrams_are_judged_with_and_without_connect() {
    let lab = Lab::with(&policy(&["egress: { ports: 52, protocols: udp }, verdict: allow"]));
    let mut probe = lab.probe();
    for host in ["127.0.0.1", "[::1]"] {
        let (allowed, denied) =
            (Sink::new(&format!("{host}:52")), Sink::new(&format!("{host}:54")));
        for (sink, outcome, arrivals) in [(&allowed, DONE, 2), (&denied, EPERM, 0)] {
            assert_eq!(probe.attempt(Step::SendTo(sink.address)), outcome);
            let socket = probe.perform(Step::OpenUdp(sink.address));
            assert_eq!(probe.attempt(Step::Send(socket, 1)), outcome);
            assert_eq!(sink.take(), arrivals, "{}", sink.address);
        }

        // A socket that has passed once takes that verdict nowhere else.
        let socket = probe.perform(Step::OpenUdp(allowed.address));
        probe.perform(Step::Send(socket, 1));
        assert_eq!(probe.attempt(Step::SendFrom(socket, denied.address)), EPERM);
        probe.perform(Step::Reconnect(socket, denied.address));
        assert_eq!(probe.attempt(Step::Send(socket, 1)), EPERM);
        probe.perform(Step::Reconnect(socket, allowed.address));
        probe.perform(Step::Send(socket, 1));
        assert_eq!((allowed.take(), denied.take()), (2, 0));
    }
}

#[test]
fn connecting_a_datagram_socket_without_sending_raises_no_alarm() {
    let lab = Lab::with(&policy(crate::NO_RULES));
    lab.probe().perform(Step::OpenUdp(at("127.0.0.1:9")));
    assert_eq!(count_events(&lab, &["--stage", "egress"]), 0);
}

#[test]
fn pings_are_judged_by_address() {
    let allow =
        |to: &str| policy(&[format!("egress: {{ to: '{to}', protocols: icmp }}, verdict: allow")]);
    let lab = Lab::with(&allow("127.0.0.1"));
    let mut probe = lab.probe();
    let mut ping = |to: &str| {
        [false, true].map(|connected| {
            probe.attempt(Step::Ping { to: to.parse().unwrap(), connected, wait: true })
        })
    };
    assert_eq!([ping("127.0.0.1"), ping("127.0.0.2")], [[DONE; 2], [EPERM; 2]]);
    let elsewhere = Step::PingElsewhere([127, 0, 0, 1].into(), [127, 0, 0, 2].into());
    assert_eq!(probe.attempt(elsewhere), EPERM);

    // The kernel does not tell the sender that an ICMPv6 request was dropped.
    let requests_seen = || {
        let counters = std::fs::read_to_string("/proc/thread-self/net/snmp6").unwrap();
        let line = counters.lines().find(|line| line.starts_with("Icmp6InEchos")).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap()
    };
    let to = "::1".parse().unwrap();
    for connected in [false, true] {
        let _ = probe.attempt(Step::Ping { to, connected, wait: false });
    }
    assert_eq!(lab.decisions("egress", "deny"), 5);
    lab.reload(&allow("::1"));
    probe.perform(Step::Ping { to, connected: false, wait: true });
    assert_eq!(requests_seen(), 1);
}

#[test]
fn a_million_addresses_under_1024_rules_are_all_enforced() {
    let address = |n: u32| std::net::Ipv4Addr::from_bits(0x7f10_0000 + 2 * n);
    // Fewer in a guest, which is some twenty times slower.
    let each = if Lab::required_backend().is_some() { 20 } else { 1000 };
    let rules: Vec<_> = (0..1023)
        .map(|rule| {
            let to: Vec<_> = (0..each).map(|n| address(n * 1023 + rule).to_string()).collect();
            format!("id: {rule}, egress: {{ to: [{}] }}, verdict: allow", to.join(","))
        })
        .collect();
    let lab = Lab::with(&policy(&rules));
    let mut probe = lab.probe();
    for n in [0, 63, 64, 1022, each * 1023 - 1] {
        let (listed, between) =
            (address(n), std::net::Ipv4Addr::from_bits(address(n).to_bits() + 1));
        assert_eq!(probe.attempt(Step::SendTo((listed, 9).into())), DONE);
        assert_eq!(probe.attempt(Step::SendTo((between, 9).into())), EPERM);
        let passed = lab.json(&["events", "--stage", "egress", "--verdict", "allow"]);
        assert_eq!(passed.last().unwrap()["rule"], (n % 1023).to_string());
    }
}

#[test]
fn processes_outside_a_run_are_not_touched() {
    let lab =
        Lab::with("version: 1\npolicies: [{ name: p, is_default: true, default_verdict: deny }]");
    let server = TcpServer::echo("127.0.0.1:80");
    let mut bare = Probe::start(&mut std::process::Command::new(lab.path("probe")));
    assert_eq!(bare.attempt(Step::Connect(server.address)), DONE);
    assert_eq!(count_events(&lab, &[]), 0);
}
