//! The policies, servers and probes that several parts use.

use std::fs;
use std::io::{BufReader, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::unix::process::CommandExt;
use std::time::Duration;

use rustix::process::{Pid, getpid};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use skillwall_lab::api::read_message;
use skillwall_lab::step::Step;
use skillwall_lab::{Lab, NOBODY, Probe, policy};

use crate::timing::time;

/// The lab's own address, and its name in the hosts file.
pub const HOST: (&str, &str) = ("192.0.2.1", "bench.example");

const METERED: &str = "priority: 200, egress: { to: 127.0.0.1, ports: 80 }, cost: { per_action_cents: 0.01 }, verdict: allow";
const BULK: &str = "priority: 200, egress: { ports: 81 }, verdict: allow";
const BULK_METERED: &str =
    "priority: 200, egress: { ports: 82 }, cost: { per_mb_cents: 0.01 }, verdict: allow";

/// `count` lists of addresses, none of which is used, and no two of which are neighbours.
pub fn unused_addresses(count: u32, each: u32) -> impl Iterator<Item = String> {
    let address =
        move |list, n| Ipv4Addr::from_bits(0x0a00_0000 + 2 * (n * count + list)).to_string();
    (0..count).map(move |list| Vec::from_iter((0..each).map(|n| address(list, n))).join(","))
}

/// `count` rules that match nothing that is measured, then four that do.
pub fn rules(count: u32, addresses_each: u32) -> String {
    let denials = unused_addresses(count, addresses_each)
        .map(|to| format!("egress: {{ to: [{to}] }}, verdict: deny"));
    policy(&denials.chain([METERED, BULK, BULK_METERED].map(str::to_owned)).collect::<Vec<_>>())
}

/// With [`HOST`].
pub fn lab_with(policy: &str) -> Lab {
    let mut lab = Lab::default();
    // Closed connections would otherwise use up the ports.
    fs::write("/proc/sys/net/ipv4/tcp_max_tw_buckets", "0").unwrap();
    lab.add_addresses(&[HOST.0]);
    fs::write(lab.path("hosts"), format!("127.0.0.1 localhost\n{} {}\n", HOST.0, HOST.1)).unwrap();
    lab.write_policy(policy);
    lab.start(&[]);
    lab
}

/// Holds a thread to the first or the second processor that we may use. Whether a client shares one
/// with its server would otherwise count for more than all that is measured.
pub fn pin(thread: Option<Pid>, index: usize) {
    let (usable, mut one) = (sched_getaffinity(Some(getpid())).unwrap(), CpuSet::new());
    one.set((0..CpuSet::MAX_CPU).filter(|&cpu| usable.is_set(cpu)).cycle().nth(index).unwrap());
    sched_setaffinity(thread, &one).unwrap();
}

pub fn pinned(mut probe: Probe) -> Probe {
    pin(Pid::from_raw(probe.pid() as i32), 0);
    probe
}

pub fn bare_probe(lab: &Lab) -> Probe {
    Probe::start(lab.program(&lab.path("probe")).uid(NOBODY).gid(NOBODY))
}

/// The mean time of a step that is done so many times.
pub fn repeat(probe: &mut Probe, times: u64, step: &Step) -> Duration {
    time(|| assert_eq!(probe.perform(Step::Repeat(times, step.clone().into())), times))
        / times as u32
}

/// The time of a shell command that must succeed.
pub fn script(probe: &mut Probe, text: &str) -> Duration {
    time(|| assert_eq!(probe.perform(Step::exec("/bin/sh", &["-c", text])), 0, "{text}"))
}

fn listen(port: u16) -> TcpListener {
    let listener = TcpListener::bind((Ipv4Addr::UNSPECIFIED, port)).unwrap();
    rustix::net::listen(&listener, 4096).unwrap();
    listener
}

/// Accepts one connection at a time, and reads it to its end.
pub fn drain(port: u16) -> SocketAddr {
    let listener = listen(port);
    std::thread::spawn(move || {
        pin(None, 1);
        let mut buffer = vec![0; 1 << 20];
        for mut stream in listener.incoming().flatten() {
            while stream.read(&mut buffer).is_ok_and(|len| len > 0) {}
        }
    });
    (Ipv4Addr::LOCALHOST, port).into()
}

/// Serves the lab's `www` over HTTP on port 8080, and gives its URL by name.
pub fn serve_files(lab: &Lab) -> String {
    let (listener, root) = (listen(8080), lab.path("www"));
    fs::create_dir(&root).unwrap();
    let answer = move |mut stream: std::net::TcpStream| {
        let (head, _) = read_message(&mut BufReader::new(&stream))?;
        let file = fs::File::open(root.clone() + head.split([' ', '?']).nth(1)?).ok();
        let len = file.as_ref().and_then(|it| it.metadata().ok()).map_or(0, |it| it.len());
        let status = if file.is_some() { "200 OK" } else { "404 Not Found" };
        let head =
            format!("HTTP/1.1 {status}\r\nConnection: close\r\nContent-Length: {len}\r\n\r\n");
        stream.write_all(head.as_bytes()).ok()?;
        std::io::copy(&mut file?, &mut stream).ok()
    };
    std::thread::spawn(move || listener.incoming().flatten().map(answer).count());
    format!("http://{}:8080", HOST.1)
}
