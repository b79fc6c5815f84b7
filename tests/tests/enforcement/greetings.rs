//! Names that share an address are told apart by what opens a flow.

use skillwall_lab::dns::{ASKED, RESOLVER, Resolver, address, answer, look_up};
use skillwall_lab::greeting::{ENCRYPTED_CLIENT_HELLO, extension, hello, http, server_name, tls};
use skillwall_lab::step::{DONE, EPERM, Step};
use skillwall_lab::{Lab, Probe, Sink, TcpServer, policy};

use crate::{assert_reset, at};

const SHARED: &str = "192.0.2.1:443";

/// Every name is at the one server's address.
struct Cdn {
    server: TcpServer,
    probe: Probe,
    lab: Lab,
}

impl Cdn {
    fn new(policy: &str, names: &[&str]) -> Self {
        let lab = Lab::with(policy);
        lab.add_addresses(&["192.0.2.1"]);
        Resolver::start(RESOLVER, |_, asked| answer(asked, &[address(ASKED, "192.0.2.1")]));
        let mut probe = lab.probe_with(&["--skill", "s", "--run-id", "r"]);
        names.iter().for_each(|name| _ = probe.perform(look_up(name)));
        Self { server: TcpServer::echo(SHARED), probe, lab }
    }

    /// Sends each piece once the one before has arrived. Tells whether the last arrived too.
    #[track_caller]
    fn passes(&mut self, pieces: &[&[u8]]) -> bool {
        let connection = self.probe.perform(Step::Open(at(SHARED)));
        pieces.iter().enumerate().all(|(index, piece)| {
            let before = self.server.bytes();
            self.probe.perform(Step::Write(connection, piece.to_vec()));
            let echoed = self.probe.attempt(Step::Receive(connection, piece.len() as u64));
            if echoed != DONE {
                assert_reset(echoed);
                assert_eq!((index + 1, self.server.bytes()), (pieces.len(), before), "{pieces:?}");
            }
            echoed == DONE
        })
    }
}

#[test]
fn a_flow_that_only_a_name_passes_must_not_ask_for_another() {
    let mut cdn = Cdn::new(
        &policy(&["egress: { to: [good.example, '*.good.example'] }, verdict: allow"]),
        &["good.example"],
    );
    let scattered = hello(&[server_name("good.example")], 3);
    for good in [
        tls("good.example"),
        tls("X.Good.Example."),
        scattered,
        http("good.example:443"),
        b"SSH-2.0-x y\r\n".to_vec(),
        vec![0, 0, 0, 8, 4, 210, 22, 47],
    ] {
        assert!(cdn.passes(&[&good]), "{good:?}");
        assert!(cdn.passes(&good.chunks(good.len() / 7).collect::<Vec<_>>()), "{good:?}");
    }
    let good = server_name("good.example");
    for bad in [
        tls("evil.example"),
        hello(&[server_name("evil.example")], 1),
        hello(&[], 999),
        hello(&[good.clone(), server_name("evil.example")], 999),
        hello(&[good, extension(ENCRYPTED_CLIENT_HELLO, &[0; 9])], 999),
        http("evil.example"),
        http("192.0.2.1"),
        b"\r\nGET / HTTP/1.1\nhOsT:\tevil.example\n\n".to_vec(),
        b"GET http://evil.example/ HTTP/1.1\r\nHost: good.example\r\n\r\n".to_vec(),
        b"GET / HTTP/1.0\r\n\r\n".to_vec(),
        [&[b'G'; 99][..], &http("evil.example")].concat(),
    ] {
        assert!(!cdn.passes(&[&bad]), "{bad:?}");
    }
    // Wherever it is split, the piece that completes the name does not arrive.
    for (bad, end) in [(tls("evil.example"), 7), (http("evil.example"), 3)] {
        let whole = &bad[..bad.len() - end];
        for cut in [1, 5, whole.len() - 6, whole.len() - 1] {
            assert!(!cdn.passes(&[&whole[..cut], &whole[cut..]]));
        }
    }
    let connection = cdn.probe.perform(Step::Open(at(SHARED)));
    cdn.probe.perform(Step::Splice(connection, tls("good.example")));
    assert_reset(cdn.probe.attempt(Step::Receive(connection, 1)));

    let denials = cdn.lab.json(&["events", "--verdict", "deny"]);
    assert_eq!(
        [&denials[0]["dest"]["name"], &denials[0]["dest"]["ip"]],
        ["evil.example", "192.0.2.1"]
    );
    assert_eq!(
        cdn.lab.json(&["events", "--verdict", "allow", "--stage", "egress"])[0]["dest"]["name"],
        "good.example"
    );
}

#[test]
fn a_deny_rule_by_name_uses_the_same_evidence() {
    let rules = [
        "priority: 1, egress: { to: bad.example, ports: 443 }, verdict: deny",
        "stage: egress, verdict: allow",
    ];
    let mut cdn = Cdn::new(&policy(&rules), &[]);
    let hidden = hello(&[extension(ENCRYPTED_CLIENT_HELLO, &[])], 999);
    let ssh = b"SSH-2.0-x\r\n".to_vec();
    let greetings = [
        tls("good.example"),
        hello(&[], 999),
        ssh.clone(),
        tls("bad.example"),
        http("bad.example"),
        hidden,
    ];
    assert_eq!(greetings.map(|it| cdn.passes(&[&it])), [true, true, true, false, false, false]);

    cdn.probe.perform(look_up("bad.example"));
    assert_eq!(cdn.probe.attempt(Step::Connect(at(SHARED))), EPERM);
    cdn.probe.perform(look_up("good.example"));
    assert_eq!(
        [tls("good.example"), tls("bad.example"), ssh].map(|it| cdn.passes(&[&it])),
        [true, false, false]
    );
}

#[test]
fn a_greeting_moves_a_flow_to_its_own_rule_and_never_admits_one() {
    let costly = "egress: { to: costly.example }, cost: { per_action_cents: 1 }, cap_cost_cents: 2, verdict: cap_cost";
    let [free, other] =
        ["free", "other"].map(|name| format!("egress: {{ to: {name}.example }}, verdict: allow"));
    let mut cdn = Cdn::new(&policy(&[costly, &free, &other]), &["free.example"]);
    assert!(cdn.passes(&[&tls("costly.example")]), "it is charged, though it was not looked up");
    cdn.probe.perform(look_up("costly.example"));
    let greetings =
        ["free", "costly", "costly", "free"].map(|name| tls(&format!("{name}.example")));
    assert_eq!(greetings.map(|it| cdn.passes(&[&it])), [true, true, false, true]);
    assert_eq!(cdn.lab.spend("r"), 2.0);

    // The policy passes this name, but it was never learned for the address.
    let connection = cdn.probe.perform(Step::Open(at(SHARED)));
    cdn.probe.perform(Step::Write(connection, tls("other.example")));
    cdn.probe.perform(Step::Receive(connection, tls("other.example").len() as u64));
    cdn.lab.reload(&policy(&[other]));
    assert_reset(cdn.probe.attempt(Step::Receive(connection, 1)));
}

#[test]
fn a_name_passes_datagrams_but_not_quic() {
    let mut cdn =
        Cdn::new(&policy(&["egress: { to: good.example }, verdict: allow"]), &["good.example"]);
    let (sink, opening) = (Sink::new(SHARED), [&[0xc0, 0, 0, 0, 1][..], &[0; 1200]].concat());
    let socket = cdn.probe.perform(Step::OpenUdp(sink.address));
    cdn.probe.perform(Step::Send(socket, 1300));
    cdn.probe.perform(Step::SendTo(sink.address));
    assert_eq!(cdn.probe.attempt(Step::Write(socket, opening.clone())), EPERM);
    let unconnected =
        Step::Ask(sink.address, skillwall_lab::step::Transport::Unconnected, opening.clone());
    assert_eq!((cdn.probe.attempt(unconnected), sink.take()), (EPERM, 2));

    cdn.lab.reload(&policy(&["egress: { to: 192.0.2.1 }, verdict: allow"]));
    assert_eq!((cdn.probe.attempt(Step::Write(socket, opening)), sink.take()), (DONE, 1));
}
