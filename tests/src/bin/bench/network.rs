//! Connections and transfers.

use std::net::SocketAddr;

use skillwall_lab::policy;
use skillwall_lab::step::Step;

use crate::fixtures::{
    HOST, bare_probe, drain, lab_with, pinned, repeat, rules, script, serve_files,
};
use crate::peers::{self, SANDLOCK};
use crate::timing::{Contest, OURS, heading};

pub fn connections() {
    let (lab, connect) = (lab_with(&rules(6, 1)), Step::Connect(drain(80)));
    let (mut bare, mut guarded) = (pinned(bare_probe(&lab)), pinned(lab.probe()));
    heading();
    for (work, lists, each) in
        [("10 rules", 6, 1), ("1,024 rules and 1,000,000 addresses", 1020, 981)]
    {
        lab.reload(&rules(lists, each));
        let mut nftables = peers::nftables(&lab, lists, each).map(pinned);
        let mut others = vec![(OURS, Some(&mut guarded)), ("nftables", nftables.as_mut())];
        let mut sandlock =
            peers::probe_under(&lab, peers::sandlock(&lab, "127.0.0.1:80")).map(pinned);
        others.extend((each == 1).then_some((SANDLOCK, sandlock.as_mut())));
        Contest::of(301, &mut bare, others, |it| repeat(it, 300, &connect))
            .print_ratios(&format!("New TCP connection, {work}"));
    }
}

pub fn transfers() {
    let cost = "cost: { per_action_cents: 0.01, per_mb_cents: 0.01 }";
    let lab = lab_with(&policy(&[format!("egress: {{ to: {} }}, {cost}, verdict: allow", HOST.1)]));
    let (mut bare, mut guarded) = (pinned(bare_probe(&lab)), pinned(lab.probe()));
    heading();
    let upload = Step::Upload(SocketAddr::new(HOST.0.parse().unwrap(), drain(81).port()), 100);
    Contest::of(301, &mut bare, [(OURS, Some(&mut guarded))], |it| repeat(it, 1, &upload))
        .print_ratios("100 MB over TCP, under a name rule");

    // By curl, as sandbox-runtime needs a client that takes a proxy.
    let url = serve_files(&lab);
    std::fs::write(lab.path("www/large"), vec![0; 100_000_000]).unwrap();
    std::fs::write(lab.path("www/small"), "a").unwrap();
    let (mut bare, mut guarded, mut peers) =
        (bare_probe(&lab), lab.probe(), peers::probes_by_name(&lab));
    for (work, path) in [("curl, 100 MB", "large"), ("curl, 200 connections", "small?[1-200]")] {
        let others = peers.iter_mut().map(|(name, probe)| (*name, probe.as_mut()));
        let others = [(OURS, Some(&mut guarded))].into_iter().chain(others);
        Contest::of(31, &mut bare, others, |it| script(it, &format!("curl -sSf '{url}/{path}'")))
            .print_ratios(&format!("{work}, under a name rule"));
    }
}
