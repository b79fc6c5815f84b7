//! The promises of skillwall, each by its effect. They run on this kernel and in each guest of
//! `cargo xtask vm`, so they use only the probe, busybox, and the clients that `xtask` packs.

mod agent;
mod approvals;
mod clients;
mod confinement;
mod cost;
mod differential;
mod egress;
mod embedded;
mod events;
mod exec;
mod flows;
mod greetings;
mod launch;
mod lookups;
mod modes;
mod narrowing;
mod nested;
mod reload;
mod sockets;
mod survival;
mod unix;
mod workloads;

use std::net::SocketAddr;

use skillwall_lab::step::{EPERM, Outcome, ended_by};
use skillwall_lab::{Lab, policy};

const NO_RULES: &[&str] = &[];
const KILLED: Outcome = ended_by(libc::SIGKILL);

fn at(address: &str) -> SocketAddr {
    address.parse().unwrap()
}

/// [`policy`], with these keys in the skill's entry.
fn skill_with(keys: &str, rules: &[&str]) -> String {
    policy(rules).replace("name: s", &format!("name: s, {keys}"))
}

/// What a program start comes to when its path alone denies it.
fn refusal(lab: &Lab) -> Outcome {
    if lab.json(&["status"])[0]["exec_backend"] == "lsm" { EPERM } else { KILLED }
}

/// How many actions the events with this filter stand for.
fn count_events(lab: &Lab, filter: &[&str]) -> u64 {
    let events = lab.json(&[&["events"], filter].concat());
    events.iter().map(|event| event["count"].as_u64().unwrap()).sum()
}

/// A thread that is waiting on a connection when it is reset gets EPIPE, and any other ECONNRESET.
#[track_caller]
fn assert_reset(outcome: Outcome) {
    assert!(matches!(outcome, Err(libc::ECONNRESET | libc::EPIPE)), "{outcome:?}");
}

fn is_alive(pid: u64) -> bool {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat"));
    stat.is_ok_and(|stat| !stat.rsplit(')').next().unwrap().starts_with(" Z"))
}
