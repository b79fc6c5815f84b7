//! Questions to a full history, and what a flood of events does to launches and approvals.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use skillwall_lab::step::{DONE, EPERM, Step};
use skillwall_lab::{Lab, policy};

use crate::timing::{Sample, time};

const RUNS: u32 = 200;
const EVENTS_PER_RUN: u16 = 5000;

fn spray() -> Step {
    Step::Spray(Ipv4Addr::LOCALHOST.into(), EVENTS_PER_RUN)
}

pub fn measure(lab: &Lab, server: SocketAddr) {
    let held = format!("egress: {{ ports: {} }}, verdict: pending_approval", server.port());
    lab.reload(&policy(&[&held, "stage: egress, verdict: allow"]));
    println!("\n| Work | | | Result | Quartiles |\n| --- | --- | --- | --- | --- |");
    questions(lab);
    reactions(lab, server, "with no flood");
    let mut flood = lab.probe();
    flood.perform(Step::StartStorm(vec![spray()]));
    let before = lab.decisions("egress", "allow");
    let lasted = time(|| reactions(lab, server, "in the flood"));
    let rate = (lab.decisions("egress", "allow") - before) as f64 / lasted.as_secs_f64();
    flood.perform(Step::StopStorm);
    println!("\nThe flood had {rate:.0} distinct actions a second.");
}

fn questions(lab: &Lab) {
    let (token, lost) = (lab.token("developer"), lab.metric("events_dropped_total"));
    for run in 0..RUNS {
        let (id, session) = (format!("fill{run}"), format!("s{}", run % 10));
        lab.probe_with(&["--skill", "s", "--run-id", &id, "--session", &session]).perform(spray());
        // It waits until they are stored.
        token.get("events?limit=1");
    }
    assert_eq!(lab.metric("events_dropped_total"), lost);
    for (work, path) in [
        ("a page of the latest", "events?skill=s"),
        ("a page of the oldest run", "events?run=fill0&verdict=allow"),
        ("a filter that matches none", "events?tool=absent&stage=egress"),
        ("the rollup by run", "events/aggregate?group_by=run"),
        ("the rollup by session", "events/aggregate?group_by=session"),
    ] {
        Sample::of(21, || time(|| drop(token.get(path))))
            .print(&format!("1,000,000 events: {work}"));
    }
}

fn reactions(lab: &Lab, server: SocketAddr, when: &str) {
    let launch = || {
        std::thread::sleep(Duration::from_millis(30));
        time(|| drop(lab.run(&["/bin/true"]).succeeded()))
    };
    Sample::of(51, launch).print(&format!("Launch of `true`, {when}"));

    let mut probe = lab.probe();
    let approve = || {
        std::thread::sleep(Duration::from_millis(30));
        time(|| {
            assert_eq!(probe.attempt(Step::SendTo(server)), EPERM);
            lab.approve(&[]);
            assert_eq!(probe.attempt(Step::SendTo(server)), DONE);
        })
    };
    Sample::of(51, approve).print(&format!("Hold, `approvals`, `approve` and retry, {when}"));
}
