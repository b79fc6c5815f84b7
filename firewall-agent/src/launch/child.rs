//! The process that becomes the command. It waits until the agent has it in its cgroup, gives up
//! everything that could lead out of the run, and only then executes.

use std::convert::Infallible;
use std::ffi::CString;
use std::io::{self, PipeWriter, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result, bail};

use nix::errno::Errno;
use rustix::net::{AddressFamily, SocketType, getpeername, sockopt};
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};

use super::environment::Changes;
use super::files::Files;
use super::privileges::Identity;
use super::seccomp::Filter;
use super::signals::{self, Signals};
use crate::control::wire::{self, Inbox};
use crate::exit;
use crate::kernel::process;

pub struct Command {
    pub words: Vec<CString>,
    pub identity: Identity,
    pub environment: Changes,
    pub files: Files,
    pub filter: Filter,
}

impl Command {
    /// Each step needs a right that a later one takes away.
    fn prepare(&self, signals: &Signals, report: BorrowedFd<'_>) -> Result<()> {
        // SAFETY: the child has one thread, and marking descriptors closes none yet.
        unsafe {
            for (name, value) in &self.environment {
                match value {
                    Some(value) => std::env::set_var(name, value),
                    // Rust's own function panics at a name that the C library refuses.
                    None => drop(
                        CString::new(name.as_bytes()).map(|name| libc::unsetenv(name.as_ptr())),
                    ),
                }
            }
            // A socket belongs to the cgroup that made it, so an inherited one has no policy.
            let marked =
                libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_CLOEXEC);
            Errno::result(marked).context("cannot close inherited files")?;
        }
        self.files.mount()?;
        self.identity.assume().context("cannot drop privileges")?;
        self.files.enter().context("cannot enter the Landlock domain")?;
        if let Some(listener) = self.filter.apply().context("cannot install the seccomp filter")? {
            wire::send(report, b" ", &[listener.as_fd()])?;
        }
        signals.restore()
    }

    /// Returns only on failure, with the exit code and the cause.
    fn execute(
        &self,
        signals: &Signals,
        report: BorrowedFd<'_>,
    ) -> Result<Infallible, (u8, String)> {
        self.prepare(signals, report).map_err(|error| (exit::FAILED, format!("{error:#}")))?;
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

pub fn check_stdio() -> Result<()> {
    let (input, output, errors) = (io::stdin(), io::stdout(), io::stderr());
    for (name, fd) in
        [("input", input.as_fd()), ("output", output.as_fd()), ("error", errors.as_fd())]
    {
        let Ok(family) = sockopt::socket_domain(fd) else { continue };
        if family != AddressFamily::UNIX {
            bail!("standard {name} is a network socket, which no policy would govern; use a pipe");
        }
        if sockopt::socket_type(fd) == Ok(SocketType::DGRAM) || getpeername(fd).is_err() {
            bail!(
                "standard {name} is a Unix socket that could be pointed at any other; use a pipe"
            );
        }
    }
    Ok(())
}

pub struct Child {
    process: process::Child,
    gate: Option<PipeWriter>,
    /// Carries the seccomp listener, and the cause if the command could not be started.
    report: UnixStream,
}

impl Child {
    /// Starts the child, which waits for [`Self::release`].
    pub fn spawn(
        command: &Command,
        cgroup: Option<BorrowedFd<'_>>,

        signals: &Signals,
    ) -> Result<Self> {
        let (mut waiting, gate) = io::pipe()?;
        let (report, reporter) = UnixStream::pair()?;
        let body = || {
            // SAFETY: the child never drops its copy. With that closed, the pipe ends if the
            // wrapper dies, and the command is never started.
            unsafe { libc::close(gate.as_raw_fd()) };
            if waiting.read_exact(&mut [0]).is_err() {
                return exit::FAILED;
            }
            let Err((code, cause)) = command.execute(signals, reporter.as_fd());
            let _ = wire::send(
                reporter.as_fd(),
                format!("{}\n", serde_json::json!(cause)).as_bytes(),
                &[],
            );
            code
        };
        // SAFETY: the wrapper has one thread.
        let process = unsafe { process::fork(cgroup, 0, body) }
            .context("cannot start a process in the run")?;
        Ok(Self { process, gate: Some(gate), report })
    }

    pub fn pid(&self) -> Pid {
        self.process.pid
    }

    pub fn pidfd(&self) -> BorrowedFd<'_> {
        self.process.pidfd.as_fd()
    }

    /// Lets the child execute the command. Returns its seccomp listener if it has one, and the cause
    /// if it could not.
    pub fn release(&mut self) -> (Option<OwnedFd>, Option<String>) {
        let mut inbox = Inbox::new(usize::MAX);
        if self.gate.take().is_some_and(|mut gate| gate.write_all(&[1]).is_ok()) {
            while inbox.fill(self.report.as_fd()).unwrap_or(false) {}
        }
        (inbox.descriptors.pop(), inbox.take().ok().flatten())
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
        // The id is the child's until it is waited for.
        let _ = kill_process(self.pid(), Signal::KILL);
        let _ = waitid(WaitId::PidFd(self.pidfd()), WaitIdOptions::EXITED);
    }
}
