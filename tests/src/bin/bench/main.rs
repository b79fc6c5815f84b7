//! `cargo xtask bench`. The agent runs as usual, with events, counters and cost metering on.

mod calls;
mod history;
mod names;
mod pods;
mod skills;
mod timing;

use std::io::Read;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, getpid};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use skillwall_lab::step::Step;
use skillwall_lab::{Lab, MEMBER, NOBODY, Probe, policy};
use timing::{Comparison, Sample, time};

const METERED: &str = "priority: 200, egress: { to: 127.0.0.1, ports: 80 }, cost: { per_action_cents: 0.01 }, verdict: allow";
const BULK: &str = "priority: 200, egress: { ports: 81 }, verdict: allow";
const BULK_METERED: &str =
    "priority: 200, egress: { ports: 82 }, cost: { per_mb_cents: 0.01 }, verdict: allow";

/// `count` rules that match nothing that is measured, then the ones that do.
fn rules(count: u32, addresses_each: u32) -> String {
    let address = |rule, n| Ipv4Addr::from_bits(0x0a00_0000 + 2 * (n * count + rule)).to_string();
    let denials = (0..count).map(|rule| {
        let to: Vec<_> = (0..addresses_each).map(|n| address(rule, n)).collect();
        format!("egress: {{ to: [{}] }}, verdict: deny", to.join(","))
    });
    policy(&denials.chain([METERED, BULK, BULK_METERED].map(str::to_owned)).collect::<Vec<_>>())
}

fn exec_rules(count: u32) -> String {
    let rule = |n| {
        format!(
            "exec: {{ path: [tool{n}, 'true'], args_regex: '(^| )--flag{n}( |$)' }}, verdict: deny"
        )
    };
    policy(&(0..count).map(rule).collect::<Vec<_>>())
}

/// Holds a thread to the first or the second processor that we may use. Whether a client shares one
/// with its server would otherwise count for more than all that is measured.
fn pin(thread: Option<Pid>, index: usize) {
    let (usable, mut one) = (sched_getaffinity(Some(getpid())).unwrap(), CpuSet::new());
    one.set((0..CpuSet::MAX_CPU).filter(|&cpu| usable.is_set(cpu)).cycle().nth(index).unwrap());
    sched_setaffinity(thread, &one).unwrap();
}

/// Accepts one connection at a time, and reads it to its end.
fn drain(port: u16) -> SocketAddr {
    let listener = TcpListener::bind((Ipv4Addr::UNSPECIFIED, port)).unwrap();
    rustix::net::listen(&listener, 4096).unwrap();
    let address = (Ipv4Addr::LOCALHOST, port).into();
    std::thread::spawn(move || {
        pin(None, 1);
        let mut buffer = vec![0; 1 << 20];
        for mut stream in listener.incoming().flatten() {
            while stream.read(&mut buffer).is_ok_and(|len| len > 0) {}
        }
    });
    address
}

struct Pair {
    bare: Probe,
    guarded: Probe,
}

impl Pair {
    fn compare(&mut self, work: &str, times: u64, step: &Step) {
        let once = |probe: &mut Probe| {
            time(|| assert_eq!(probe.perform(Step::Repeat(times, step.clone().into())), times))
                / times as u32
        };
        // One long transfer is far noisier than the mean of many short steps.
        let rounds = if times == 1 { 401 } else { 101 };
        Comparison::of(rounds, || once(&mut self.bare), || once(&mut self.guarded))
            .print_ratio(work);
    }
}

fn main() {
    let lab = Lab::with(&rules(6, 1));
    if std::env::args().nth(1).is_some_and(|it| it == "calls") {
        return calls::measure(&lab);
    }
    // Closed connections would otherwise use up the ports.
    std::fs::write("/proc/sys/net/ipv4/tcp_max_tw_buckets", "0").unwrap();
    let [short, bulk, bulk_metered] = [80, 81, 82].map(drain);
    println!(
        "Linux {}, {} processors, exec back end {}\n",
        rustix::system::uname().release().to_string_lossy(),
        std::thread::available_parallelism().unwrap(),
        lab.json(&["status"])[0]["exec_backend"].as_str().unwrap()
    );
    let idle = resident_megabytes(&lab);

    println!("| Work | Bare | Guarded | Result | Quartiles |\n| --- | --- | --- | --- | --- |");
    let bare = Probe::start(Command::new(lab.path("probe")).env_clear().uid(NOBODY).gid(NOBODY));
    let guarded = Probe::start(
        lab.command(&[
            "run",
            "--skill",
            "s",
            "--socket",
            &lab.path("control.sock"),
            "--",
            &lab.path("probe"),
        ])
        .env_clear(),
    );
    let mut pair = Pair { bare, guarded };
    for probe in [&mut pair.bare, &mut pair.guarded] {
        pin(Pid::from_raw(probe.pid() as i32), 0);
    }
    pair.compare("New TCP connection, 10 rules", 1000, &Step::Connect(short));
    pair.compare("100 MB over TCP", 1, &Step::Upload(bulk, 100));
    pair.compare("100 MB over TCP, metered", 1, &Step::Upload(bulk_metered, 100));
    names::compare(&lab, &mut pair, bulk);
    lab.reload(&exec_rules(10));
    pair.compare(
        "Spawn, 10 exec rules",
        30,
        &Step::exec("/bin/true", &["--some", "ordinary", "arguments"]),
    );
    lab.reload(&exec_rules(200));
    pair.compare(
        "Spawn, 200 exec rules",
        30,
        &Step::exec("/bin/true", &["--some", "ordinary", "arguments"]),
    );
    lab.reload(&exec_rules(10));
    pair.compare(
        "Spawn, 10 exec rules, 100 kB of arguments",
        5,
        &Step::exec("/bin/true", &[&"x".repeat(100_000)]),
    );
    launches(&lab);
    skills::compare(&lab, &mut pair, short);

    lab.write_policy(&rules(996, 1));
    Sample::of(11, || time(|| drop(lab.cli(&["reload"]).succeeded()))).print("Reload, 1,000 rules");
    lab.write_policy(&rules(1020, 981));
    Sample::of(3, || time(|| drop(lab.cli(&["reload"]).succeeded())))
        .print("Reload, 1,024 rules, 1,000,000 addresses");
    pair.compare(
        "New TCP connection, 1,024 rules, 1,000,000 addresses",
        1000,
        &Step::Connect(short),
    );
    lab.reload(&rules(6, 1));
    reactions(&lab, &mut pair.guarded, short);
    // In namespaces of its own.
    std::thread::spawn(pods::measure).join().unwrap();

    println!(
        "\nResident memory of the agent: {idle:.0} MB when idle after its start, {:.0} MB after all this.",
        resident_megabytes(&lab)
    );
    println!("Events lost: {}.", lab.metric("events_dropped_total"));
    drop(pair);
    calls::measure(&lab);
    history::measure(&lab, short);
}

fn launches(lab: &Lab) {
    let once = |command: &mut Command| time(|| assert!(command.status().unwrap().success()));
    let run = ["run", "--skill", "s", "--", "/bin/true"];
    for (work, rounds, mut command) in [
        ("Launch of `true`, by root", 201, lab.command(&run)),
        ("Launch of `true`, by a member of the launch group", 51, lab.command_as(MEMBER, &run)),
        (
            "Launch of `true`, with the embedded agent",
            11,
            lab.command(&["run", "--allow", "127.0.0.1", "--", "/bin/true"]),
        ),
    ] {
        // Apart, as launches are: the kernel serves a burst of moves into cgroups faster.
        let bare = || {
            std::thread::sleep(Duration::from_millis(30));
            once(&mut Command::new("/bin/true"))
        };
        Comparison::of(rounds, bare, || once(&mut command)).print_difference(work);
    }
}

/// How long the agent takes over what no verdict waits for.
fn reactions(lab: &Lab, probe: &mut Probe, server: SocketAddr) {
    let cut = || {
        lab.cli(&["skill", "mode", "s", "allow"]).succeeded();
        let connection = probe.perform(Step::Open(server));
        time(|| {
            lab.cli(&["skill", "mode", "s", "block"]).succeeded();
            probe.attempt(Step::Receive(connection, 1)).unwrap_err();
        })
    };
    Sample::of(21, cut).print("From `skill mode block` to the reset of an idle connection");

    lab.cli(&["skill", "mode", "s", "allow"]).succeeded();
    let mut probe = lab.probe_with(&["--skill", "s", "--run-id", "followed"]);
    let mut follow = lab.command(&["events", "--follow", "--run", "followed"]);
    let mut follower = follow.stdout(Stdio::piped()).spawn().unwrap();
    let mut lines =
        std::io::BufRead::lines(std::io::BufReader::new(follower.stdout.take().unwrap()));
    lines.next();
    let shown = || {
        let start = Instant::now();
        probe.perform(Step::Connect(server));
        lines.next().map(|_| start.elapsed()).unwrap()
    };
    Sample::of(11, shown).print("From an allowed connection to its line in `events --follow`");
    follower.kill().unwrap();
    follower.wait().unwrap();
}

fn resident_megabytes(lab: &Lab) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", lab.agent_pid())).unwrap();
    let line = status.lines().find(|line| line.starts_with("VmRSS:")).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() * 1024.0 / 1e6
}
