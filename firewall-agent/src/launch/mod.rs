//! `skillwall run`: starts a command inside a run, stands in for it while it lasts, and tells what
//! it was denied.
//!
//! No denial rests on the wrapper. If it dies, the command is governed as before.

mod broker;
mod child;
mod denials;
pub mod embedded;
mod environment;
mod files;
mod leash;
mod privileges;
mod seccomp;
mod signals;
mod tether;
mod waiting;
mod workplace;

use std::collections::BTreeMap;
use std::ffi::{CString, OsString};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use firewall_policy::{Confinement, Loaded, Verdict};
use nix::sys::signal::SigSet;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;

pub use self::broker::can_tell_sockets;
use self::broker::{Broker, Listed};
use self::child::{Child, Command};
use self::denials::DenialLog;
pub use self::environment::{COMMAND_ENVIRONMENT, RUN_ID};
pub use self::files::Landlock;
use self::files::{Bounds, Files};
use self::leash::Scratch;
pub use self::privileges::Identity;
use self::seccomp::Filter;
use self::signals::Signals;
use self::tether::{Refused, Tether};
pub use self::waiting::Wait;
use crate::control::Client;
use crate::kernel::SocketGuard;
use crate::service::{Confirmation, LaunchRequest};
use crate::views::ApprovalState;
use crate::{exit, output};

pub enum Agent {
    Running {
        socket: PathBuf,
        /// Whether a held launch waits for its answer.
        waits: Option<Wait>,
    },
    /// `is_from_flags` tells `--allow` from `--policy`.
    Embedded { policy: Box<Loaded>, is_from_flags: bool },
}

/// What the caller asks to have run.
#[derive(Clone)]
pub struct Order<'a> {
    pub words: &'a [OsString],
    pub identity: Identity,
    /// On top of what the skill's entry lists.
    pub extra: Confinement,
    /// Set for the command, whatever they look like.
    pub variables: &'a BTreeMap<String, String>,
}

/// Returns the exit code. An error is skillwall's own failure.
pub fn run(agent: Agent, request: LaunchRequest, order: Order<'_>) -> Result<u8> {
    child::check_stdio()?;
    signals::keep_children();
    match agent {
        Agent::Running { socket, waits } => run_with_agent(&socket, waits, request, &order),
        Agent::Embedded { policy, is_from_flags } => {
            let (client, _helper) = embedded::start(*policy)?;
            launch(Tether::open(client, request, None)?, order, &mut DenialLog::new(is_from_flags))
        }
    }
}

fn run_with_agent(
    socket: &Path,
    waits: Option<Wait>,
    mut request: LaunchRequest,
    order: &Order<'_>,
) -> Result<u8> {
    let (mask, mut has_waited) = (SigSet::thread_get_mask()?, false);
    loop {
        let client = Client::connect(socket).map_err(|error| {
            anyhow::anyhow!("{error:#}, or pass --policy or --allow; nothing was run")
        })?;
        let tether = match Tether::open(client, request.clone(), Some(socket.to_owned())) {
            // Another launch that waited has had it.
            Err(error)
                if error.is::<Refused>() && has_waited && request.approval.take().is_some() =>
            {
                continue;
            }
            Err(error) if error.is::<Refused>() => {
                output::note(&format!("denied: {error}; nothing was run"));
                return Ok(exit::DENIED);
            }
            opened => opened?,
        };
        let mut denials = DenialLog::new(false);
        let code = launch(tether, order.clone(), &mut denials)?;
        let Some(id) = denials.held_launch else { return Ok(code) };
        let Some(wait) = waits else {
            output::note(&format!(
                "once it is approved, launch it again with --approval {id}; --wait does that for you"
            ));
            return Ok(code);
        };
        if request.approval.as_ref() == Some(&id) && has_waited {
            output::note(&format!(
                "the approval {id} does not let this launch pass; nothing was run"
            ));
            return Ok(code);
        }
        mask.thread_set_mask()?;
        output::note(&format!("waiting for the answer to {id}"));
        match waiting::await_answer(socket, &id, wait)? {
            ApprovalState::Approved => (request.approval, has_waited) = (Some(id), true),
            state => {
                output::note(&format!("denied: the approval {id} is {state}; nothing was run"));
                return Ok(exit::DENIED);
            }
        }
    }
}

fn launch(mut tether: Tether, order: Order<'_>, denials: &mut DenialLog) -> Result<u8> {
    let scratch = tether
        .terms
        .leash
        .as_ref()
        .map(|_| Scratch::new(&order.identity, tether.terms.is_nested))
        .transpose()?;
    let (command, listed, confirmation) = confine(&mut tether, order, scratch.as_ref())?;
    let signals = Signals::take_over()?;
    let mut child = Child::spawn(&command, tether.cgroup_to_enter(), &signals)?;
    tether.start(child.pidfd(), confirmation)?;
    let (listener, failure) = child.release();
    let (identity, cgroup_root, launch) = (command.identity, tether.cgroup_root(), tether.launch());
    let broker = listener
        .map(|listener| Arc::new(Broker { listener, listed, identity, cgroup_root, launch }));
    let status = supervise(&child, &signals, broker.as_ref(), &mut tether, denials)?;
    let verdict = tether.finish(status, denials);
    denials.summarize();
    if let Some(failure) = failure.filter(|_| verdict.is_none()) {
        output::note(&failure);
    }
    // Landlock refuses in silence.
    if let Some(directory) = command
        .files
        .closed_directory
        .filter(|it| status != 0 && verdict.is_none_or(Verdict::passes) && it.parent().is_some())
    {
        let directory = directory.display();
        output::note(&format!(
            "{directory} is a home or a system directory, so the run was not given it; \
             --read and --write open paths"
        ));
    }
    if command.files.is_narrowed
        && status != 0
        && denials.is_empty()
        && verdict.is_some_and(Verdict::passes)
    {
        output::note(
            "the skill is untrusted, so it could write only in $TMPDIR and where it declares",
        );
    }
    Ok(exit::of_launch(verdict, status))
}

/// Prepares all that the child will apply to itself, so that what is amiss shows before it exists.
fn confine(
    tether: &mut Tether,
    order: Order<'_>,
    scratch: Option<&Scratch>,
) -> Result<(Command, Listed, Confirmation)> {
    let landlock = Landlock::of_this_kernel().with_context(|| {
        format!("this kernel has no Landlock, so it cannot confine files; {}", Landlock::FIX)
    })?;
    let (Confinement { read, write, env, .. }, all) = (order.extra, &mut tether.terms.confinement);
    all.read.extend(read);
    all.write.extend(write);
    all.env.extend(env);
    let (terms, identity) = (&tether.terms, order.identity);
    ensure!(
        terms.is_nested || identity.user().uid != 0 || privileges::has_root_powers(),
        "root needs its capabilities to drop its privileges"
    );
    // A scope has no exceptions.
    let is_scoped = terms.guard == SocketGuard::Broker
        && landlock.has_scopes()
        && !terms.sockets.iter().any(|it| it.starts_with('@'));
    let program = order.words.first().context("no command was given")?;
    let (folder, scratch) = (terms.folder.as_deref(), scratch.map(Scratch::path));
    let (is_online, writes) =
        terms.leash.as_ref().map(|it| leash::settle(it, folder, order.words)).unzip();
    let bounds = writes.zip(scratch).map(|(writes, scratch)| Bounds {
        writes,
        scratch,
        skills: &terms.skills,
    });
    let files = Files::new(landlock, is_scoped, terms, bounds, &identity, program)?;
    let listed = Listed::new(terms, &identity.user());
    if let Some(socket) = listed
        .first_movable(terms)
        .filter(|_| terms.is_nested && terms.guard == SocketGuard::Broker)
    {
        bail!("without BPF LSM, a nested run cannot have {socket}, as its user could replace it");
    }
    let confirmation =
        Confirmation { fixed: listed.fixed(), is_scoped, is_online: is_online == Some(true) };
    let command = Command {
        words: order
            .words
            .iter()
            .map(|word| CString::new(word.as_bytes()))
            .collect::<Result<_, _>>()?,
        filter: Filter::compile(landlock, terms.guard, terms.is_nested)?,
        environment: environment::changes(
            tether.run(),
            terms,
            &identity,
            &files,
            scratch,
            order.variables,
        ),
        identity,
        files,
    };
    Ok((command, listed, confirmation))
}

fn supervise(
    child: &Child,
    signals: &Signals,
    broker: Option<&Arc<Broker>>,
    tether: &mut Tether,
    denials: &mut DenialLog,
) -> Result<u8> {
    loop {
        if let Some(status) = child.status()? {
            return Ok(status);
        }
        tether.take_denials(denials);
        let watched = [Some(signals.as_fd()), tether.connection(), broker.map(|it| it.as_fd())];
        let mut polled: Vec<_> =
            watched.iter().flatten().map(|fd| PollFd::new(fd, PollFlags::IN)).collect();
        match poll(&mut polled, tether.time_to_retry().as_ref()) {
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
        let mut results = polled.iter().map(PollFd::revents);
        let [_, news, calls] =
            watched.map(|fd| fd.and_then(|_| results.next()).unwrap_or(PollFlags::empty()));
        signals.pass_on(child.pid())?;
        match broker.filter(|_| calls.contains(PollFlags::IN)) {
            Some(broker) if news.is_empty() => broker.attend(),
            _ => tether.attend(!news.is_empty()),
        }
    }
}
