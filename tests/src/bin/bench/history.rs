//! A flood of events, what it does to launches and approvals, and questions to a full history.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use skillwall_lab::step::{DONE, EPERM, Step};
use skillwall_lab::{Lab, policy};

use crate::launches::{of_true, once};
use crate::timing::{Sample, time};

const RUNS: u32 = 200;
const EVENTS_PER_RUN: u16 = 5000;

fn spray() -> Step {
    Step::Spray(Ipv4Addr::LOCALHOST.into(), EVENTS_PER_RUN)
}

fn lab() -> Lab {
    Lab::with(&policy(&[
        "egress: { ports: 80 }, verdict: pending_approval",
        "stage: egress, verdict: allow",
    ]))
}

/// At a steady rate, and then as fast as one process can.
pub fn flood() {
    let lab = lab();
    let (token, mut probe) = (lab.token("developer"), lab.probe());
    let totals = || {
        let newest = token.items("events?limit=1")[0]["id"].as_u64().unwrap();
        [lab.decisions("egress", "allow"), newest, lab.metric("events_dropped_total") as u64]
    };
    println!("| Distinct actions a second | Seconds | Actions | Stored | Counted as lost |");
    println!("| --- | --- | --- | --- | --- |");
    for (bursts, interval) in [(600, Duration::from_millis(100)), (600, Duration::ZERO)] {
        let (before, start) = (totals(), Instant::now());
        for burst in 1..=bursts {
            assert_eq!(probe.attempt(spray()), DONE);
            std::thread::sleep((interval * burst).saturating_sub(start.elapsed()));
        }
        let (seconds, after) = (start.elapsed().as_secs_f64(), totals());
        let [actions, stored, lost] = [0, 1, 2].map(|it| after[it] - before[it]);
        println!(
            "| {:.0} | {seconds:.0} | {actions} | {stored} | {lost} |",
            actions as f64 / seconds
        );
    }
}

pub fn measure() {
    let (lab, server) = (&lab(), (Ipv4Addr::LOCALHOST, 80).into());
    Sample::heading();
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
    Sample::of(51, || once(&mut of_true(lab, "s"))).print(&format!("Launch of `true`, {when}"));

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
