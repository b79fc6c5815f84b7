//! From the start of a wrapper to its end, around `true`.

use std::process::Command;
use std::time::Duration;

use skillwall_lab::{Lab, MEMBER};

use crate::fixtures::{lab_with, rules};
use crate::peers::{self, SANDBOX_RUNTIME, SANDLOCK};
use crate::timing::{Contest, heading, time};

/// Apart, as launches are: the kernel serves a burst of moves into cgroups faster.
pub fn once(command: &mut Command) -> Duration {
    std::thread::sleep(Duration::from_millis(30));
    time(|| assert!(command.status().unwrap().success(), "{command:?}"))
}

pub fn of_true(lab: &Lab, skill: &str) -> Command {
    lab.command(&["run", "--skill", skill, "--", "/bin/true"])
}

pub fn measure() {
    let lab = lab_with(&rules(6, 1));
    let mut wrappers = [
        ("skillwall, by root", Some(lab.command(&["run", "--skill", "s", "--"]))),
        ("skillwall, by a member", Some(lab.command_as(MEMBER, &["run", "--skill", "s", "--"]))),
        ("skillwall, embedded", Some(lab.command(&["run", "--allow", "127.0.0.1", "--"]))),
        (SANDLOCK, peers::sandlock(&lab, "127.0.0.1:80")),
        (SANDBOX_RUNTIME, peers::sandbox_runtime(&lab)),
        ("bubblewrap", peers::bubblewrap(&lab)),
    ];
    let others =
        wrappers.iter_mut().map(|(name, it)| (*name, it.as_mut().map(|it| it.arg("/bin/true"))));
    heading();
    Contest::of(51, &mut lab.program("/bin/true"), others, once)
        .print_differences("Launch of `true`");
}
