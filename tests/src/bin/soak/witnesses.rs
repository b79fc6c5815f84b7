//! The runs that no fault is aimed at, and the servers that see what they really do.

use std::net::{SocketAddr, TcpListener};

use rand::RngExt;
use rand::rngs::StdRng;
use skillwall_lab::dns::{self, ASKED, RESOLVER, Resolver, look_up};
use skillwall_lab::step::{EPERM, Step};
use skillwall_lab::{Lab, Probe, Sink, TcpServer};

pub const CAP: u64 = 50;
pub const HELD_PORTS: std::ops::Range<u16> = 20_000..30_000;
const LAUNCHES_OF_A_RUN: u64 = 4;
/// Four processes try five connections each, over as long as most faults take.
const RACE: &str = "for _ in {1..4}; do
    for _ in {1..5}; do sleep 0.0$((RANDOM % 10)); true </dev/tcp/127.0.0.1/82; done 2>/dev/null &
done; wait";
const TRIES_IN_A_RACE: u64 = 20;

pub const RULES: [&str; 5] = [
    "egress: { to: 127.0.0.1, ports: 80 }, verdict: allow",
    "egress: { to: allowed.example, ports: 80 }, verdict: allow",
    "egress: { to: 127.0.0.1, ports: 82 }, cost: { per_action_cents: 1 }, cap_cost_cents: 50, verdict: cap_cost",
    "egress: { to: 127.0.0.1, ports: 20000-29999 }, verdict: pending_approval",
    "exec: { args_regex: stop }, verdict: deny",
];

pub fn local(port: u16) -> SocketAddr {
    ([127, 0, 0, 1], port).into()
}

/// Each step with whether it is permitted.
struct Storm(Probe, Vec<(Step, bool)>);

impl Storm {
    fn start(mut probe: Probe, steps: Vec<(Step, bool)>) -> Self {
        probe.perform(Step::StartStorm(steps.iter().map(|it| it.0.clone()).collect()));
        Self(probe, steps)
    }

    /// Gives how often each step was tried.
    fn check(&mut self) -> Vec<u64> {
        let check = |(step, (what, is_permitted)): (usize, &(Step, bool))| {
            let mut count = |succeeded| self.0.perform(Step::StormCount { step, succeeded });
            assert_eq!(count(!is_permitted), 0, "{what:?} had the wrong outcome");
            count(*is_permitted)
        };
        self.1.iter().enumerate().map(check).collect()
    }
}

pub struct Witnesses {
    storms: [Storm; 3],
    resolver: Resolver,
    forbidden: (TcpServer, Sink),
    charged: TcpServer,
    launches: u64,
}

impl Witnesses {
    pub fn start(lab: &Lab) -> Self {
        // Closed connections would otherwise use up the ports.
        std::fs::write("/proc/sys/net/ipv4/tcp_max_tw_buckets", "0").unwrap();
        lab.add_addresses(&["192.0.2.1", "192.0.2.2"]);
        let listener = TcpListener::bind("0.0.0.0:80").unwrap();
        rustix::net::listen(&listener, 4096).unwrap();
        std::thread::spawn(move || listener.incoming().for_each(drop));
        let resolver =
            Resolver::start(RESOLVER, |_, it| dns::answer(it, &[dns::address(ASKED, "192.0.2.1")]));
        let forbidden = (TcpServer::echo("127.0.0.1:81"), Sink::new("127.0.0.1:81"));

        let connect = |address: &str| Step::Connect(address.parse().unwrap());
        let exec = |argument| Step::exec(&lab.path("probe"), &[argument]);
        let (mut steady, blocked) = (lab.probe(), lab.probe_with(&["--skill", "blocked"]));
        steady.perform(look_up("allowed.example"));
        lab.cli(&["skill", "mode", "blocked", "block"]).succeeded();
        let steps = vec![
            (Step::Connect(local(80)), true),
            (Step::SendTo(local(80)), true),
            (look_up("allowed.example"), true),
            (connect("192.0.2.1:80"), true),
            (Step::Connect(local(81)), false),
            (Step::SendTo(local(81)), false),
            (look_up("forbidden.example"), false),
            (connect("192.0.2.2:80"), false),
        ];
        let storms = [
            Storm::start(steady, steps),
            // Apart, as SIGCHLD would interrupt the calls on sockets.
            Storm::start(lab.probe(), vec![(exec("go"), true), (exec("stop"), false)]),
            Storm::start(blocked, vec![(Step::SendTo(local(80)), false)]),
        ];
        Self { storms, resolver, forbidden, charged: TcpServer::echo("127.0.0.1:82"), launches: 0 }
    }

    /// Gives how many actions there have been.
    pub fn check(&mut self) -> u64 {
        assert_eq!((self.forbidden.0.connections(), self.forbidden.1.take()), (0, 0));
        assert_eq!(self.resolver.take().into_iter().find(|it| it != "allowed.example"), None);
        self.storms.iter_mut().flat_map(Storm::check).sum()
    }

    /// Launches a capped run, whose processes then race through the next fault.
    pub fn begin_to_spend(&self, lab: &Lab) -> Probe {
        let run = format!("capped{}", self.launches / LAUNCHES_OF_A_RUN);
        let mut probe = lab.probe_with(&["--skill", "s", "--run-id", &run]);
        probe.begin(Step::exec("/bin/bash", &["-c", RACE]));
        probe
    }

    pub fn count_spend(&mut self, mut probe: Probe) {
        probe.outcome().unwrap();
        assert_eq!(probe.finish().code, 0);
        self.launches += 1;
        let (runs, launches) =
            (self.launches / LAUNCHES_OF_A_RUN, self.launches % LAUNCHES_OF_A_RUN);
        let due = runs * CAP + CAP.min(launches * TRIES_IN_A_RACE);
        assert_eq!(self.charged.connections(), due, "a cap did not hold exactly");
    }

    /// Most have long left the kernel's maps, so their caps rest on the store.
    pub fn try_a_spent_run(&self, lab: &Lab, random: &mut StdRng) {
        let spent @ 1.. = self.launches / LAUNCHES_OF_A_RUN else { return };
        let run = format!("capped{}", random.random_range(0..spent));
        let mut probe = lab.probe_with(&["--skill", "s", "--run-id", &run]);
        assert_eq!(probe.attempt(Step::Connect(self.charged.address)), EPERM, "{run} spent more");
        assert_eq!(probe.finish().code, 0);
    }

    /// The runs stay. Gives how many actions there were.
    pub fn stop(&mut self) -> u64 {
        for storm in &mut self.storms {
            storm.0.perform(Step::StopStorm);
            assert!(!storm.check().contains(&0), "a step was never tried");
        }
        self.check()
    }
}
