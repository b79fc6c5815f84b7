//! Which questions leave a run, and what their answers open.

use std::fs;

use rustix::process::Signal;
use skillwall_lab::dns::{
    self, A, AAAA, ASKED, CNAME, RESOLVER, Resolver, address, answer, look_up, question, record,
};
use skillwall_lab::step::{DONE, EPERM, Step, Transport};
use skillwall_lab::{Lab, Probe, Sink, TcpServer, policy};

use crate::{assert_reset, at};

const NAMES: &str = "egress: { to: [api.example.com, '*.cdn.example.com'], except: 192.0.2.99, ports: 80 }, verdict: allow";

/// `N.cdn.example.com` is at 192.0.2.N, and every other name at 192.0.2.1 and 2001:db8::1.
fn honest(name: &str, asked: &[u8]) -> Vec<u8> {
    let number: u8 = name.split('.').next().unwrap().parse().unwrap_or(1);
    answer(asked, &[address(ASKED, &format!("192.0.2.{number}")), address(ASKED, "2001:db8::1")])
}

/// The lab has no route, so a connection that the policy passes fails with another error.
fn is_open(probe: &mut Probe, host: &str) -> bool {
    probe.attempt(Step::Connect(at(&format!("{host}:80")))) != EPERM
}

#[test]
fn only_a_question_that_the_policy_could_pass_reaches_a_resolver() {
    let text = policy(&[
        "priority: 1, egress: { to: secret.cdn.example.com }, verdict: deny",
        NAMES,
        "egress: { to: 127.0.0.54 }, verdict: allow",
    ]);
    let text = text.replace("    rules:", "    lookups: ['_srv.example.org']\n    rules:");
    let lab = Lab::with(&format!("{text}settings: {{ resolvers: [127.0.0.53, '::1'] }}"));
    let (mut probe, stranger) = (lab.probe(), Resolver::start("127.0.0.54:53", honest));
    let mut expect_refusal =
        |to, transport, message| match probe.attempt(Step::Ask(to, transport, message)) {
            outcome if transport == Transport::Tcp && outcome != EPERM => assert_reset(outcome),
            outcome => assert_eq!(outcome, EPERM),
        };
    let resolvers = [RESOLVER, "[::1]:53"].map(|address| Resolver::start(address, honest));
    let transports = [Transport::Connected, Transport::Unconnected, Transport::Tcp];
    let good = question("api.example.com", A);
    let mut with_option =
        [&good[..], &[0, 0, 41, 4, 0, 0, 0, 0, 0, 0, 12, 0xfd, 0xe9, 0, 8], b"a secret"].concat();
    with_option[11] = 1;
    for transport in transports {
        for resolver in &resolvers {
            for name in
                ["evil.example", "cdn.example.com", "secret.cdn.example.com", "xapi.example.com"]
            {
                expect_refusal(resolver.address, transport, question(name, A));
            }
            for garbage in
                [b"just some data".to_vec(), [&good[..], b"more"].concat(), with_option.clone()]
            {
                expect_refusal(resolver.address, transport, garbage);
            }
        }
        expect_refusal(stranger.address, transport, good.clone());
    }
    let passing = ["API.example.com", "a.b.cdn.example.com", "_srv.example.org"];
    for resolver in &resolvers {
        for (transport, name) in transports.into_iter().zip(passing) {
            probe.perform(Step::Ask(resolver.address, transport, question(name, A)));
        }
        assert_eq!(resolver.take(), passing);
    }
    assert_eq!(stranger.take(), [""; 0]);

    // Over TCP a question can come a byte at a time.
    for (name, passes) in [("api.example.com", true), ("split.example", false)] {
        let stream = probe.perform(Step::Open(resolvers[0].address));
        dns::framed(&question(name, A))
            .into_iter()
            .for_each(|byte| _ = probe.attempt(Step::Write(stream, vec![byte])));
        assert_eq!(
            (probe.attempt(Step::Receive(stream, 2)).is_ok(), resolvers[0].take().len()),
            (passes, passes.into())
        );
    }

    let events = lab.json(&["events", "--verdict", "deny"]);
    let about =
        |name| events.iter().filter(move |it| it["dest"]["name"] == name && it["kind"] == "lookup");
    assert_eq!(about("evil.example").filter_map(|it| it["count"].as_u64()).sum::<u64>(), 6);
    assert!(about("secret.cdn.example.com").all(|it| it["rule"] == "#2"));
    let stderr = probe.finish().stderr;
    for line in [
        "look up evil.example at 127.0.0.53:53 (udp)",
        "to: [\"evil.example\"]",
        "list \"127.0.0.54\" under `settings.resolvers`",
    ] {
        assert!(stderr.contains(line), "{stderr}");
    }
}

#[test]
fn an_answer_opens_its_addresses_to_that_run_alone_and_no_local_one() {
    let lab = Lab::with(&policy(&[NAMES]));
    let _resolver = Resolver::start(RESOLVER, |name, asked| {
        let (alias, end) = (dns::name("edge.example.net"), dns::name("end.example.org"));
        let at = |host| answer(asked, &[address(ASKED, host)]);
        match name.split('.').next().unwrap() {
            "chain" => answer(
                asked,
                &[
                    record(ASKED, CNAME, &alias),
                    address(&end, "192.0.2.20"),
                    record(&alias, CNAME, &end),
                    address(&end, "192.0.2.21"),
                ],
            ),
            "many" => answer(
                asked,
                &(0..200).map(|n| address(ASKED, &format!("198.51.100.{n}"))).collect::<Vec<_>>(),
            ),
            "local" => answer(
                asked,
                &["127.0.0.1", "0.0.0.0", "169.254.7.7", "::1", "fe80::1", "::ffff:127.0.0.2"]
                    .map(|it| address(ASKED, it)),
            ),
            "id" => [&[9, 9], &at("192.0.2.30")[2..]].concat(),
            "name" => answer(&question("api.example.com", A), &[address(ASKED, "192.0.2.31")]),
            _ => honest(name, asked),
        }
    });
    let ask = |transport, name: &str, kind| {
        Step::Ask(at(RESOLVER), transport, question(&format!("{name}.cdn.example.com"), kind))
    };
    for transport in [Transport::Connected, Transport::Unconnected, Transport::Tcp] {
        let mut probe = lab.probe();
        assert!(!is_open(&mut probe, "192.0.2.1"), "an earlier run has learned it");
        for name in ["1", "99", "chain", "many", "local", "id", "name"] {
            probe.perform(ask(transport, name, A));
        }
        assert!(!is_open(&mut probe, "[2001:db8::1]"));
        probe.perform(ask(transport, "1", AAAA));
        probe.perform(ask(transport, "local", AAAA));
        for host in ["192.0.2.1", "[2001:db8::1]", "192.0.2.21", "198.51.100.0", "198.51.100.199"] {
            assert!(is_open(&mut probe, host), "{host} by {transport:?}");
        }
        for host in [
            "192.0.2.99",
            "192.0.2.20",
            "192.0.2.30",
            "192.0.2.31",
            "127.0.0.1",
            "127.0.0.2",
            "0.0.0.0",
            "169.254.7.7",
            "[::1]",
            "[fe80::1]",
        ] {
            assert!(!is_open(&mut probe, host), "{host} by {transport:?}");
        }
        assert_eq!(probe.attempt(Step::Connect(at("192.0.2.1:81"))), EPERM);
        probe
            .finish()
            .failed(0, "connect to 1.cdn.example.com at 192.0.2.1:81 (tcp)")
            .failed(0, "a name never grants a loopback");
    }
}

#[test]
fn names_work_without_an_agent_and_across_reloads_until_one_removes_them() {
    let mut lab = Lab::with(&policy(&[NAMES]));
    lab.add_addresses(&["192.0.2.1", "192.0.2.2"]);
    let (resolver, server) = (Resolver::start(RESOLVER, honest), TcpServer::echo("0.0.0.0:80"));
    let mut probe = lab.probe();
    lab.stop_agent(Signal::KILL);
    assert_eq!(probe.attempt(look_up("evil.example")), EPERM);
    probe.perform(look_up("api.example.com"));
    probe.perform(look_up("2.cdn.example.com"));
    let [api, cdn] = ["192.0.2.1:80", "192.0.2.2:80"].map(|to| probe.perform(Step::Open(at(to))));
    assert_eq!((probe.echo(api), resolver.take().len()), (DONE, 2));

    // The answers' time to live was 0.
    lab.start(&[]);
    lab.reload(&policy(&["egress: { to: 198.51.100.1 }, verdict: deny", NAMES]));
    assert!(is_open(&mut probe, "192.0.2.1"));
    lab.reload(&format!("{}settings: {{ name_grace_seconds: 0 }}", policy(&[NAMES])));
    assert!(!is_open(&mut probe, "192.0.2.1"));
    assert_eq!((probe.echo(api), probe.echo(cdn)), (DONE, DONE), "expiry cuts nothing");

    lab.reload(&policy(&[NAMES.replace("api.example.com,", "")]));
    assert_reset(probe.attempt(Step::Receive(api, 1)));
    assert_eq!(
        (is_open(&mut probe, "192.0.2.1"), is_open(&mut probe, "192.0.2.2"), probe.echo(cdn)),
        (false, true, DONE)
    );
    assert_eq!(server.connections(), 4);
}

#[test]
fn a_run_that_floods_its_addresses_evicts_no_other_runs() {
    let lab = Lab::with(&policy(&[NAMES]));
    let _resolver = Resolver::start(RESOLVER, |name, asked| match name.strip_prefix("flood") {
        Some(rest) => {
            let block = rest.split('.').next().unwrap();
            answer(
                asked,
                &(0..250)
                    .map(|n| address(ASKED, &format!("198.18.{block}.{n}")))
                    .collect::<Vec<_>>(),
            )
        }
        None => honest(name, asked),
    });
    let (mut quiet, mut noisy) = (lab.probe(), lab.probe());
    quiet.perform(look_up("api.example.com"));
    for block in 0..40 {
        noisy.perform(look_up(&format!("flood{block}.cdn.example.com")));
    }
    assert!(is_open(&mut quiet, "192.0.2.1") && is_open(&mut noisy, "198.18.39.249"));
    assert!(!is_open(&mut noisy, "198.18.0.0") && !is_open(&mut quiet, "198.18.39.249"));
    let learned = || lab.metric("map_entries{map=\"learned\"}");
    skillwall_lab::eventually("the entries are counted", || learned() > 4000.0);
    assert!(learned() <= 4097.0 && lab.metric("addresses_dropped_total") == 0.0);
}

#[test]
fn the_hosts_file_and_the_search_list_are_followed_as_they_change() {
    let lab =
        Lab::with(&policy(&[NAMES, "egress: { to: [db, cache.prod.svc.test] }, verdict: allow"]));
    let _resolver = Resolver::start(RESOLVER, honest);
    fs::write(lab.path("hosts"), "192.0.2.7 x API.example.com\n192.0.2.8 other\n127.0.0.9 db\n")
        .unwrap();
    fs::write(lab.path("resolv.conf"), "nameserver 127.0.0.53\nsearch dev.svc.test svc.test\n")
        .unwrap();
    let mut probe = lab.probe();
    assert_eq!(
        ["192.0.2.7", "192.0.2.8", "127.0.0.9"].map(|host| is_open(&mut probe, host)),
        [true, false, false]
    );

    for guess in
        ["api.example.com.dev.svc.test", "x.cdn.example.com.svc.test", "cache.prod.dev.svc.test"]
    {
        probe.perform(look_up(guess));
    }
    assert!(!is_open(&mut probe, "192.0.2.1"), "a wrong guess is asked, and opens nothing");
    for other in ["evil.example.dev.svc.test", "api.example.com.evil.test", "cache.prod"] {
        assert_eq!(probe.attempt(look_up(other)), EPERM, "{other}");
    }
    probe.perform(look_up("db.dev.svc.test"));
    assert!(is_open(&mut probe, "192.0.2.1"));

    fs::write(lab.path("hosts"), "").unwrap();
    skillwall_lab::eventually("the entry is gone", || !is_open(&mut probe, "192.0.2.7"));
}

#[test]
fn a_run_cannot_answer_its_own_question() {
    let lab = Lab::with(&policy(&[NAMES, "egress: { to: 127.0.0.0/8 }, verdict: allow"]));
    // As in a container.
    fs::write("/proc/sys/net/ipv4/ip_unprivileged_port_start", "0").unwrap();
    let forge = "import socket as s, sys
asked, forged = map(bytes.fromhex, sys.argv[1:])
resolver, client, other = [s.socket(type=s.SOCK_DGRAM) for _ in range(3)]
resolver.bind(('127.0.0.53', 53)); client.bind(('127.0.0.1', 5000))
client.sendto(asked, ('127.0.0.53', 53))
other.sendto(forged, ('127.0.0.1', 5000)); client.recv(999)
try: resolver.sendto(forged, ('127.0.0.1', 5000))
except PermissionError: print('refused')
print(s.socket().connect_ex(('192.0.2.66', 80)))";
    let asked = question("api.example.com", A);
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    let forged = answer(&asked, &[address(ASKED, "192.0.2.66")]);
    let ran = lab
        .run(&["python3", "-I", "-c", forge, &hex(&asked), &hex(&forged)])
        .failed(0, "could forge");
    assert_eq!(ran.stdout, format!("refused\n{}\n", libc::EPERM));

    // Nor with a socket whose verdict is remembered from before it had that port.
    let (mut probe, client) = (lab.probe(), Sink::new("127.0.0.1:5000"));
    let socket = probe.perform(Step::OpenUdp(client.address));
    probe.perform(Step::Send(socket, 1));
    probe.perform(Step::Rebind(socket, at(RESOLVER)));
    probe.perform(Step::Reconnect(socket, client.address));
    assert_eq!((probe.attempt(Step::Send(socket, 1)), client.take()), (EPERM, 1));
}
