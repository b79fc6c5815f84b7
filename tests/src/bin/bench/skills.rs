//! What it costs to hold a skill to its manifest, and to its content.

use std::net::SocketAddr;
use std::process::Command;
use std::time::Duration;

use rustix::process::Pid;
use skillwall_lab::Lab;
use skillwall_lab::step::Step;

use crate::timing::{Comparison, Sample, time};
use crate::{Pair, pin, rules};

const INSTALLED: usize = 100;

pub fn compare(lab: &Lab, pair: &mut Pair, server: SocketAddr) {
    lab.reload(&format!("settings: {{ skills_dir: {} }}\n{}", lab.path("skills"), rules(6, 1)));
    let keys = format!(
        "capabilities: {{ domains: [localhost, example.com] }}\nallowed-tools: Bash({} *) Bash(true)",
        lab.path("probe")
    );
    let mut names = (0..).map(|n| format!("n{n}"));
    let mut install = || time(|| drop(lab.add_skill(&names.next().unwrap(), &keys, &[])));
    Sample::of(INSTALLED, &mut install).print("`skill add`, of each of 100 untrusted skills");

    let trusted = std::mem::replace(&mut pair.guarded, lab.probe_with(&["--skill", "n0"]));
    pin(Pid::from_raw(pair.guarded.pid() as i32), 0);
    pair.compare(
        "New TCP connection, 10 rules and a manifest with names",
        1000,
        &Step::Connect(server),
    );
    pair.guarded = trusted;

    let once = |command: &mut Command| time(|| assert!(command.status().unwrap().success()));
    let bare = || {
        std::thread::sleep(Duration::from_millis(30));
        once(&mut Command::new("/bin/true"))
    };
    Comparison::of(101, bare, || {
        once(&mut lab.command(&["run", "--skill", "n0", "--", "/bin/true"]))
    })
    .print_difference("Launch of `true`, by root, as an untrusted skill");
    for n in 0..INSTALLED {
        lab.cli(&["skill", "remove", &format!("n{n}")]).succeeded();
    }
}
