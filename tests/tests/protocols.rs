//! The readers that the kernel runs, on more inputs than a kernel test has time for.

use bytemuck::Zeroable;
use firewall_common::protocol::answer::{self, Answer};
use firewall_common::protocol::greeting::{Claim, Greeting};
use firewall_common::protocol::question::{self, Question};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use skillwall_lab::dns::{self, A, ASKED, CNAME, address, record};
use skillwall_lab::greeting::{extension, hello, http, server_name, tls};

fn greet(bytes: &[u8]) -> String {
    let mut greeting = Greeting::zeroed();
    bytes.iter().for_each(|&byte| _ = (!greeting.is_over()).then(|| greeting.feed(byte)));
    match greeting.claim() {
        Claim::Name => String::from_utf8_lossy(greeting.name.as_bytes()).into_owned(),
        other => format!("({other})"),
    }
}

/// The names that a TCP stream asks for, until it is no DNS.
fn ask(bytes: &[u8]) -> Vec<String> {
    let (mut question, mut names) = (Question::zeroed(), Vec::new());
    for &byte in bytes {
        match question.feed(byte) {
            question::Step::Asked => {
                names.push(String::from_utf8_lossy(question.name.as_bytes()).into_owned())
            }
            question::Step::NotDns => return [names, vec!["(not DNS)".to_owned()]].concat(),
            _ => {}
        }
    }
    names
}

fn hear(message: &[u8]) -> Vec<String> {
    let (mut answer, mut addresses) = (Answer::zeroed(), Vec::new());
    for byte in dns::framed(message) {
        while answer.follow() {}
        if answer.feed(byte) == answer::Step::Address {
            addresses.push(std::net::IpAddr::from(answer.address).to_string());
        }
    }
    addresses
}

#[test]
fn a_greeting_names_one_host_or_is_known_not_to() {
    let request = |text: &str| text.replace('|', "\r\n").into_bytes();
    let longest = vec!["a".repeat(63); 4].join(".")[2..].to_owned();
    for (bytes, expected) in [
        (hello(&[server_name("A.example")], 999), "a.example"),
        (tls(&format!("{longest}.")), &longest),
        (tls(&format!("{longest}a")), "(hidden)"),
        (tls("a.example\0b"), "(hidden)"),
        (hello(&[extension(0, &[0, 9, 0, 0, 1, b'a', 0, 0, 2, b'b', b'c'])], 999), "(hidden)"),
        ([&[21, 3, 3, 0, 2, 1, 90], &tls("a")[..]].concat(), "(hidden)"),
        ([&[22, 3, 1, 0, 0], &tls("a")[..]].concat(), "(hidden)"),
        ([&[22, 0, 0], &tls("a")[3..]].concat(), "a"),
        (vec![0x80, 46, 1, 3, 1, 0, 21], "(nameless)"),
        (http("a.example.:80 "), "a.example"),
        (http("[::1]:80"), "(nameless)"),
        (http("a b"), "(hidden)"),
        (http("a:80@b"), "(hidden)"),
        (request("GET http://A:8/x HTTP/1.1|Host: a||"), "a"),
        (request("GET http://a@b/ HTTP/1.1|Host: a||"), "(hidden)"),
        (request("GET /?to=http://b/ HTTP/1.1|X-Host: b|Host: a||Host: b|"), "a"),
        (request("GET / HTTP/1.1|Host: a|Host: ab||"), "(hidden)"),
        (request("GET / HTTP/1.1|Host: ab|Host : a||"), "(hidden)"),
        (request("GET / HTTP/1.1|X: 1\rHost: b|Host: a||"), "(hidden)"),
        (request("CONNECT a:443 HTTP/1.1|Host: a:443||"), "a"),
        (request("PRI * HTTP/2.0||SM||"), "(nameless)"),
        (request("EHLO a.example|"), "(none)"),
        (request("*1|$4|PING|"), "(none)"),
        // MongoDB's hello, with a length that starts as a TLS record does.
        (vec![22, 1, 0, 0, 1, 0, 0, 0], "(none)"),
    ] {
        assert_eq!(greet(&bytes), expected, "{:?}", String::from_utf8_lossy(&bytes));
    }
}

#[test]
fn a_question_has_no_room_for_anything_but_its_name() {
    let plain = dns::question("A.example", A);
    let with_edns = |options: &[u8]| {
        let mut message =
            [&plain[..], &[0, 0, 41, 4, 208, 0, 0, 0x80, 0, 0, options.len() as u8], options]
                .concat();
        message[11] = 1;
        message
    };
    let stream = [plain.clone(), with_edns(&[]), with_edns(&[0, 10, 0, 8, 1, 2, 3, 4, 5, 6, 7, 8])];
    assert_eq!(ask(&stream.map(|it| dns::framed(&it)).concat()), ["a.example"; 3]);

    let changed = |at: usize, byte| [&plain[..at], &[byte], &plain[at + 1..]].concat();
    let short = (1..plain.len()).map(|len| plain[..len].to_vec());
    let odd = [
        (2, 0x81),
        (2, 0x28),
        (5, 2),
        (7, 1),
        (11, 1),
        (12, 0xc0),
        (13, b'.'),
        (13, b' '),
        (26, 3),
    ]
    .map(|(at, byte)| changed(at, byte));
    for bad in short.chain(odd).chain([
        with_edns(&[0, 12, 0, 8, 0, 0, 0, 0, 0, 0, 0, 0]),
        dns::question(&["a"; 128].join("."), A),
    ]) {
        assert_eq!(ask(&dns::framed(&bad)), ["(not DNS)"], "{bad:?}");
    }
}

#[test]
fn an_answer_is_followed_however_its_names_are_compressed() {
    let asked = dns::question("a.example", A);
    // The alias is at offset 39, and "example" at 14.
    let alias = record(ASKED, CNAME, &[1, b'B', 0xc0, 14]);
    for owner in [&[0xc0, 39][..], &[1, b'b', 0xc0, 14], &dns::name("b.EXAMPLE")] {
        let records = [
            alias.clone(),
            address(ASKED, "192.0.2.1"),
            record(owner, 46, &[0; 4]),
            address(owner, "192.0.2.2"),
        ];
        assert_eq!(hear(&dns::answer(&asked, &records)), ["192.0.2.2"]);
    }
    let looping = [
        address(&[0xc0, 27], "192.0.2.1"),
        address(&[0xff, 0xff], "192.0.2.2"),
        address(ASKED, "192.0.2.3"),
    ];
    let mut answer = dns::answer(&asked, &looping);
    assert_eq!(hear(&answer), ["192.0.2.3"]);
    answer[3] |= 3;
    assert_eq!(hear(&answer), [""; 0], "it says that there is no such name");
}

#[test]
fn no_damage_makes_a_reader_panic_or_hang() {
    let (mut random, asked) = (StdRng::seed_from_u64(1), dns::question("a.example", A));
    let answer = dns::answer(
        &asked,
        &[record(ASKED, CNAME, &[1, b'b', 0xc0, 14]), address(&[0xc0, 39], "192.0.2.1")],
    );
    for sound in [tls("a.example"), http("a.example"), dns::framed(&asked), answer]
        .iter()
        .cycle()
        .take(100_000)
    {
        let mut bytes = sound.clone();
        for _ in 0..random.random_range(1..4) {
            bytes[random.random_range(0..sound.len())] = random.random();
        }
        assert!(
            greet(&bytes).is_ascii() && ask(&bytes).len() <= 2 && hear(&bytes).len() <= 2,
            "{bytes:?}"
        );
    }
}
