//! What it costs to hold a skill to its manifest, and to its content.

use skillwall_lab::step::Step;

use crate::fixtures::{bare_probe, drain, lab_with, pinned, repeat, rules};
use crate::launches::{of_true, once};
use crate::timing::{Contest, OURS, Sample, heading, time};

pub fn measure() {
    let (lab, connect) = (lab_with(&rules(6, 1)), Step::Connect(drain(80)));
    lab.reload(&format!("settings: {{ skills_dir: {} }}\n{}", lab.path("skills"), rules(6, 1)));
    let keys = format!(
        "capabilities: {{ domains: [localhost, example.com] }}\nallowed-tools: Bash({} *) Bash(true)",
        lab.path("probe")
    );
    let mut names = (0..).map(|n| format!("n{n}"));
    let install = || time(|| drop(lab.add_skill(&names.next().unwrap(), &keys, &[])));
    Sample::heading();
    Sample::of(100, install).print("`skill add`, of each of 100 untrusted skills");

    println!();
    heading();
    let (mut bare, mut guarded) =
        (pinned(bare_probe(&lab)), pinned(lab.probe_with(&["--skill", "n0"])));
    Contest::of(301, &mut bare, [(OURS, Some(&mut guarded))], |it| repeat(it, 300, &connect))
        .print_ratios("New TCP connection, under a manifest with names");
    Contest::of(51, &mut lab.program("/bin/true"), [(OURS, Some(&mut of_true(&lab, "n0")))], once)
        .print_differences("Launch of `true`, by root, as an untrusted skill");
}
