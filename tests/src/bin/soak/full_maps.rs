//! Fills a hash map, and has a new run need an entry in it. That may fail, but nothing forbidden
//! passes, and it works once there is room again.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};

use rand::RngExt;
use skillwall_lab::dns::look_up;
use skillwall_lab::step::{DONE, EPERM, Step};
use skillwall_lab::{Lab, eventually};

use crate::Soak;
use crate::witnesses::{HELD_PORTS, local};

/// The agent may clear the map of such entries at any moment, so `check` cannot count on a refusal.
fn while_full(soak: &mut Soak, name: &str, check: impl FnOnce(&Lab)) {
    let map = soak.lab.map(name);
    let keys = map.fill();
    check(&soak.lab);
    soak.try_a_launch();
    soak.operator.write(&soak.lab, &mut soak.random);
    soak.operator.check_modes();
    soak.pause(100);
    keys.iter().for_each(|key| map.remove(key));
    // A self-test may have found no room.
    eventually("the agent is ready", || soak.lab.get("/readyz").0 == 200);
}

pub fn launches(soak: &mut Soak) {
    while_full(soak, "LAUNCHES", |_| {});
}

pub fn learned(soak: &mut Soak) {
    let mut probe = soak.lab.probe();
    let connect = |address: &str| Step::Connect(address.parse().unwrap());
    while_full(soak, "LEARNED", |_| {
        let _ = probe.attempt(look_up("allowed.example"));
        assert_eq!(probe.attempt(connect("192.0.2.2:80")), EPERM);
    });
    probe.perform(look_up("allowed.example"));
    assert_eq!(probe.attempt(connect("192.0.2.1:80")), DONE);
}

pub fn sockets(soak: &mut Soak) {
    let listen = |name| UnixListener::bind_addr(&SocketAddr::from_abstract_name(name).unwrap());
    let _servers = ["listed", "other"].map(|name| listen(name).unwrap());
    while_full(soak, "SOCKETS", |lab| {
        let ran = lab.cli(&["run", "--skill", "local", "--", "true"]);
        assert!(ran.code == 0 || ran.stderr.contains("Unix socket"), "{ran:#?}");
    });
    let mut probe = soak.lab.probe_with(&["--skill", "local"]);
    let reached = ["@listed", "@other"].map(|it| probe.attempt(Step::UnixConnect(it.to_owned())));
    assert_eq!(reached, [DONE, EPERM]);
}

pub fn grants(soak: &mut Soak) {
    let to = local(soak.random.random_range(HELD_PORTS));
    let (send, mut probe, mut held, mut has_passed) =
        (Step::SendTo(to), soak.lab.probe(), None, false);
    // Its event may find no room beside the witnesses' denials.
    eventually("it is held", || {
        assert_eq!(probe.attempt(send.clone()), EPERM);
        let mut pending = soak.lab.json(&["approvals"]).into_iter();
        held = pending.find(|it| it.to_string().contains(&to.to_string()));
        held.is_some()
    });
    let held = held.unwrap();
    while_full(soak, "GRANTS", |lab| {
        let is_acknowledged = lab.cli(&["approve", held["id"].as_str().unwrap()]).code == 0;
        has_passed = probe.attempt(send.clone()).is_ok();
        assert!(has_passed || !is_acknowledged, "an acknowledged approval is lost");
    });
    probe.finish();
    let mut retry = soak.lab.probe();
    eventually("the stored answer is in force", || {
        has_passed || retry.attempt(send.clone()).is_ok()
    });
}
