//! What the kernel keeps of DNS. The lab has no route, so what passes fails with another error.

use std::net::{Ipv4Addr, UdpSocket};

use rustix::process::Signal;
use skillwall_lab::dns::{A, ASKED, RESOLVER, Resolver, address, answer, look_up, question};
use skillwall_lab::step::{EPERM, Step};
use skillwall_lab::{Probe, eventually};

use crate::capped_lab;

const ANY_EXAMPLE: &str = "egress: { to: '*.example' }, verdict: allow";

fn nth(number: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(0xc612_0000 + number)
}

/// With so many addresses.
fn reply(asked: &[u8], count: u32) -> Vec<u8> {
    answer(asked, &Vec::from_iter((1..=count).map(|n| address(ASKED, &nth(n).to_string()))))
}

fn is_open(probe: &mut Probe, number: u32, port: u16) -> bool {
    probe.attempt(Step::Connect((nth(number), port).into())) != EPERM
}

#[test]
#[ignore = "needs root"]
fn the_last_record_of_an_answer_is_learned_and_the_next_is_not() {
    let lab = capped_lab(&[ANY_EXAMPLE]);
    Resolver::start(RESOLVER, |_, asked| reply(asked, 257));
    let mut probe = lab.probe();
    probe.perform(look_up("a.example"));
    assert_eq!([1, 256, 257].map(|it| is_open(&mut probe, it, 80)), [true, true, false]);
}

#[test]
#[ignore = "needs root"]
fn a_name_past_the_last_of_an_address_takes_the_place_of_one() {
    let rule = |n| format!("egress: {{ to: n{n}.example, ports: {n} }}, verdict: allow");
    let rules = Vec::from_iter((1..=9).map(rule));
    let lab = capped_lab(&Vec::from_iter(rules.iter().map(String::as_str)));
    Resolver::start(RESOLVER, |_, asked| reply(asked, 1));
    let mut probe = lab.probe();
    for name in 1..=9 {
        probe.perform(look_up(&format!("n{name}.example")));
        let open = Vec::from_iter((1..=9).filter(|&port| is_open(&mut probe, 1, port)));
        assert!(open.contains(&name) && open.len() == usize::from(name.min(8)), "{name}: {open:?}");
    }
}

#[test]
#[ignore = "needs root"]
fn the_answer_to_a_question_that_later_ones_have_pushed_out_teaches_nothing() {
    let (lab, resolver) = (capped_lab(&[ANY_EXAMPLE]), UdpSocket::bind(RESOLVER).unwrap());
    for (questions, is_learned) in [(512, true), (513, false)] {
        let (mut probe, asked) = (lab.probe(), |n| question(&format!("n{n}.example"), A));
        let socket = probe.perform(Step::OpenUdp(RESOLVER.parse().unwrap()));
        let ask = |n| {
            probe.perform(Step::Write(socket, asked(n)));
            resolver.recv_from(&mut [0; 512]).unwrap().1
        };
        let clients = Vec::from_iter((0..questions).map(ask));
        // The latest is answered in any case, which shows that the first has been dealt with.
        resolver.send_to(&reply(&asked(0), 1), clients[0]).unwrap();
        resolver.send_to(&reply(&asked(questions - 1), 0), clients[0]).unwrap();
        probe.perform(Step::ReceiveDatagram(socket));
        assert_eq!(is_open(&mut probe, 1, 80), is_learned);
    }
}

#[test]
#[ignore = "needs root"]
fn an_address_that_finds_no_room_is_counted_and_stays_closed() {
    let lab = capped_lab(&[ANY_EXAMPLE]);
    Resolver::start(RESOLVER, |name, asked| reply(asked, if name == "a.example" { 1 } else { 2 }));
    let mut probe = lab.probe();
    probe.perform(look_up("a.example"));
    // It would clear out the entries, which belong to no run.
    lab.signal_agent(Signal::STOP);
    lab.map("LEARNED").fill();
    probe.perform(look_up("b.example"));
    assert_eq!([1, 2].map(|it| is_open(&mut probe, it, 80)), [true, false]);
    lab.signal_agent(Signal::CONT);
    assert!(lab.metric("addresses_dropped_total") > 0.0);
}

#[test]
#[ignore = "needs root"]
fn the_last_search_domain_is_followed_and_the_next_is_not() {
    let lab = capped_lab(&["egress: { to: db }, verdict: allow"]);
    Resolver::start(RESOLVER, |_, asked| reply(asked, 1));
    let domains = Vec::from_iter((1..=33).map(|n| format!("d{n}.example"))).join(" ");
    std::fs::write(lab.path("resolv.conf"), format!("nameserver 127.0.0.53\nsearch {domains}\n"))
        .unwrap();
    let mut probe = lab.probe();
    eventually("the list is followed", || probe.attempt(look_up("db.d32.example")).is_ok());
    assert_eq!(probe.attempt(look_up("db.d33.example")), EPERM);
}
