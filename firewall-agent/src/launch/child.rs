//! The process that becomes the command. It waits until the agent has it in its cgroup, gives up
//! everything that could lead out of the run, and only then executes.

use std::convert::Infallible;
use std::ffi::{CString, OsString};
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;

use anyhow::{Context, Result, bail};
use firewall_policy::RunId;
use nix::errno::Errno;
use rustix::net::{AddressFamily, sockopt};
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, pidfd_send_signal, waitid};

use super::privileges::Identity;
use super::seccomp::Filters;
use super::signals::{self, Signals};
use crate::exit;
use crate::kernel::process;

pub struct Command {
    words: Vec<CString>,
    identity: Identity,
    filters: Filters,
}

impl Command {
    pub fn new(words: &[OsString], identity: Identity) -> Result<Self> {
        check_stdio()?;
        let words =
            words.iter().map(|word| CString::new(word.as_bytes())).collect::<Result<_, _>>()?;
        Ok(Self { words, identity, filters: Filters::compile()? })
    }

    /// Each step needs a right that a later one takes away.
    fn prepare(&self, run: &RunId, signals: &Signals) -> Result<()> {
        // SAFETY: the child has one thread, and marking descriptors closes none yet.
        unsafe {
            std::env::set_var("SKILLWALL_RUN_ID", run.as_str());
            for (name, value) in self.identity.environment() {
                std::env::set_var(name, value);
            }
            // A socket belongs to the cgroup that made it, so an inherited one has no policy.
            let marked =
                libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_CLOEXEC);
            Errno::result(marked).context("cannot close inherited files")?;
        }
        self.identity.assume().context("cannot drop privileges")?;
        self.filters.apply().context("cannot install the seccomp filter")?;
        signals.restore()
    }

    /// Returns only on failure, with the exit code and the cause.
    fn execute(&self, run: &RunId, signals: &Signals) -> Result<Infallible, (u8, String)> {
        self.prepare(run, signals).map_err(|error| (exit::FAILED, format!("{error:#}")))?;
        let name = self.words.first().ok_or((exit::FAILED, "no command was given".to_owned()))?;
        nix::unistd::execvp(name, &self.words).map_err(|error| {
            let name = name.to_string_lossy();
            // A search reports EACCES for any directory of PATH that this user may not enter.
            let is_visible = name.contains('/') || !crate::programs::all_named(&*name).is_empty();
            match error {
                Errno::ENOENT | Errno::ENOTDIR => {
                    (exit::NOT_FOUND, format!("{name}: command not found"))
                }
                Errno::EACCES if !is_visible => {
                    (exit::NOT_FOUND, format!("{name}: command not found"))
                }
                _ => (
                    exit::DENIED,
                    format!("cannot run {name} as {}: {}", self.identity, error.desc()),
                ),
            }
        })
    }
}

fn check_stdio() -> Result<()> {
    let (input, output, errors) = (io::stdin(), io::stdout(), io::stderr());
    for (name, fd) in
        [("input", input.as_fd()), ("output", output.as_fd()), ("error", errors.as_fd())]
    {
        if sockopt::socket_domain(fd).is_ok_and(|family| family != AddressFamily::UNIX) {
            bail!("standard {name} is a network socket, which no policy would govern; use a pipe");
        }
    }
    Ok(())
}

pub struct Child {
    process: process::Child,
    gate: Option<PipeWriter>,
    failure: PipeReader,
}

impl Child {
    /// Starts the child, which waits for [`Self::release`].
    pub fn spawn(
        command: &Command,
        cgroup: Option<BorrowedFd<'_>>,
        run: &RunId,
        signals: &Signals,
    ) -> Result<Self> {
        let (mut waiting, gate) = io::pipe()?;
        let (failure, mut report) = io::pipe()?;
        let body = || {
            // SAFETY: the child never drops its copy. With that closed, the pipe ends if the
            // wrapper dies, and the command is never started.
            unsafe { libc::close(gate.as_raw_fd()) };
            if waiting.read_exact(&mut [0]).is_err() {
                return exit::FAILED;
            }
            let Err((code, cause)) = command.execute(run, signals);
            let _ = report.write_all(cause.as_bytes());
            code
        };
        // SAFETY: the wrapper has one thread.
        let process = unsafe { process::fork(cgroup, 0, body) }
            .context("cannot start a process in the run")?;
        Ok(Self { process, gate: Some(gate), failure })
    }

    pub fn pid(&self) -> Pid {
        self.process.pid
    }

    pub fn pidfd(&self) -> BorrowedFd<'_> {
        self.process.pidfd.as_fd()
    }

    /// Lets the child execute the command. Returns the cause if it could not.
    pub fn release(&mut self) -> Option<String> {
        self.gate.take()?.write_all(&[1]).ok()?;
        let mut cause = String::new();
        self.failure.read_to_string(&mut cause).ok().filter(|&len| len > 0).map(|_| cause)
    }

    /// The exit status as a shell gives it, once there is one. The child stays a zombie, by which
    /// a new agent can still tell whose it is.
    pub fn status(&self) -> Result<Option<u8>> {
        let wait = |options| waitid(WaitId::PidFd(self.pidfd()), options | WaitIdOptions::NOHANG);
        if let Some(ended) = wait(WaitIdOptions::EXITED | WaitIdOptions::NOWAIT)? {
            let by_signal = ended.terminating_signal().map(|signal| 128 + signal);
            return Ok(by_signal.or(ended.exit_status()).map(|status| status as u8));
        }
        if let Ok(Some(stopped)) = wait(WaitIdOptions::STOPPED) {
            signals::mirror_stop(stopped.stopping_signal());
        }
        Ok(None)
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        let _ = pidfd_send_signal(self.pidfd(), Signal::KILL);
        let _ = waitid(WaitId::PidFd(self.pidfd()), WaitIdOptions::EXITED);
    }
}
