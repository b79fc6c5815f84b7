//! `skillwall run`: starts a command inside a run, stands in for it while it lasts, and tells what
//! it was denied.
//!
//! The wrapper enforces nothing. If it dies, the command is governed as before.

mod child;
mod denials;
pub mod embedded;
mod privileges;
mod seccomp;
mod signals;
mod tether;

use std::ffi::OsString;
use std::os::fd::AsFd;
use std::path::PathBuf;

use anyhow::Result;
use firewall_policy::Loaded;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use rustix::process::{DumpableBehavior, set_dumpable_behavior};

use self::child::{Child, Command};
use self::denials::DenialLog;
use self::privileges::Identity;
use self::signals::Signals;
use self::tether::Tether;
use crate::control::Client;
use crate::exit;
use crate::service::LaunchRequest;

pub enum Agent {
    Running {
        socket: PathBuf,
    },
    /// `is_from_flags` tells `--allow` from `--policy`.
    Embedded {
        policy: Box<Loaded>,
        is_from_flags: bool,
    },
}

/// Returns the exit code. An error is skillwall's own failure.
pub fn run(
    agent: Agent,
    request: LaunchRequest,
    user: Option<&str>,
    words: &[OsString],
) -> Result<u8> {
    let command = Command::new(words, Identity::choose(user)?)?;
    // The command may have our uid, and must not reach our connection through /proc or ptrace.
    set_dumpable_behavior(DumpableBehavior::NotDumpable)?;
    signals::keep_children();
    match agent {
        Agent::Running { socket } => {
            let client = Client::connect(&socket).map_err(|error| {
                anyhow::anyhow!("{error:#}, or pass --policy or --allow; nothing was run")
            })?;
            launch(Tether::open(client, request, Some(socket))?, &command, DenialLog::new(false))
        }
        Agent::Embedded { policy, is_from_flags } => {
            let (client, _helper) = embedded::start(*policy)?;
            launch(Tether::open(client, request, None)?, &command, DenialLog::new(is_from_flags))
        }
    }
}

fn launch(mut tether: Tether, command: &Command, mut denials: DenialLog) -> Result<u8> {
    let signals = Signals::take_over()?;
    let mut child = Child::spawn(command, tether.cgroup_to_enter(), tether.run(), &signals)?;
    tether.start(child.pidfd())?;
    let failure = child.release();
    let status = supervise(&child, &signals, &mut tether, &mut denials)?;
    let verdict = tether.finish(status, &mut denials);
    denials.summarize();
    if let Some(failure) = failure.filter(|_| verdict.is_none()) {
        crate::output::note(&failure);
    }
    Ok(exit::of_launch(verdict, status))
}

fn supervise(
    child: &Child,
    signals: &Signals,
    tether: &mut Tether,
    denials: &mut DenialLog,
) -> Result<u8> {
    loop {
        if let Some(status) = child.status()? {
            return Ok(status);
        }
        tether.take_denials(denials);
        let watched = [Some(signals.as_fd()), tether.connection()];
        let mut watched: Vec<_> =
            watched.iter().flatten().map(|fd| PollFd::new(fd, PollFlags::IN)).collect();
        match poll(&mut watched, tether.time_to_retry().as_ref()) {
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
        let has_news = watched.get(1).is_some_and(|connection| !connection.revents().is_empty());
        signals.pass_on(child.pid())?;
        tether.attend(has_news);
    }
}
