//! How long the agent takes over what no verdict waits for.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use skillwall_lab::step::{DONE, EPERM, Step};
use skillwall_lab::{Daemon, policy};

use crate::fixtures::{drain, lab_with, rules};
use crate::launches::once;
use crate::peers;
use crate::timing::{Contest, OURS, Sample, heading, time};

pub fn measure() {
    let (lab, server) = (lab_with(&rules(6, 1)), drain(80));
    let command = |words: &[&str]| drop(lab.cli(words).succeeded());
    heading();
    for (work, rounds, lists, each) in
        [("1,000 rules", 31, 996, 1), ("1,024 rules and 1,000,000 addresses", 5, 1020, 981)]
    {
        lab.write_policy(&rules(lists, each));
        let (mut ours, mut nftables) =
            (lab.command(&["reload"]), peers::nftables_reload(&lab, lists, each));
        let others = [(OURS, Some(ours.stdout(Stdio::null()))), ("nftables", nftables.as_mut())];
        Contest::of(rounds, &mut lab.program("/bin/true"), others, once)
            .print_differences(&format!("Reload, {work}"));
    }

    println!();
    Sample::heading();
    let open = policy(&[
        "egress: { protocols: udp }, verdict: pending_approval",
        "stage: egress, verdict: allow",
    ]);
    lab.reload(&open);
    let mut probe = lab.probe();
    let mut cut = |work: &str, forbid: &dyn Fn(), allow: &dyn Fn()| {
        let round = || {
            let connection = probe.perform(Step::Open(server));
            let took = time(|| {
                forbid();
                probe.attempt(Step::Receive(connection, 1)).unwrap_err();
            });
            allow();
            took
        };
        Sample::of(51, round)
            .print(&format!("From the start of `{work}` to the reset of an idle connection"));
    };
    let set_mode = |mode| command(&["skill", "mode", "s", mode]);
    cut("skill mode block", &|| set_mode("block"), &|| set_mode("allow"));
    cut("reload", &|| lab.reload(&policy(&["stage: egress, verdict: deny"])), &|| {
        lab.reload(&open)
    });
    let approve = || {
        assert_eq!(probe.attempt(Step::SendTo(server)), EPERM);
        let id = lab.held();
        time(|| {
            command(&["approve", &id]);
            assert_eq!(probe.attempt(Step::SendTo(server)), DONE);
        })
    };
    Sample::of(51, approve).print("From the start of `approve` to the passing of the action");

    let mut probe = lab.probe_with(&["--skill", "s", "--run-id", "shown"]);
    let mut follow = lab.command(&["events", "--follow", "--run", "shown"]);
    let mut follower = Daemon(follow.stdout(Stdio::piped()).spawn().unwrap());
    let mut lines = BufReader::new(follower.0.stdout.take().unwrap()).lines();
    lines.next();
    let shown = || {
        time(|| {
            probe.perform(Step::Connect(server));
            lines.next().unwrap().unwrap();
        })
    };
    Sample::of(11, shown).print("From an allowed connection to its line in `events --follow`");
}
