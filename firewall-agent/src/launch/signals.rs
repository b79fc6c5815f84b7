//! Makes the wrapper transparent to signals and to job control.

use std::os::fd::{AsFd, BorrowedFd};

use anyhow::Result;
use nix::sys::signal::{SigSet, SigmaskHow, Signal, raise};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use rustix::process::{Pid, getpid, getsid};

pub struct Signals {
    arrivals: SignalFd,
    original_mask: SigSet,
}

impl Signals {
    /// From here on, signals wait for [`Self::pass_on`].
    pub fn take_over() -> Result<Self> {
        let original_mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
        let flags = SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK;
        Ok(Self { arrivals: SignalFd::with_flags(&SigSet::all(), flags)?, original_mask })
    }

    /// In the child: undoes that, and Rust's ignoring of SIGPIPE.
    pub fn restore(&self) -> Result<()> {
        // SAFETY: installs no handler.
        unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
        Ok(self.original_mask.thread_set_mask()?)
    }

    pub fn pass_on(&self, child: Pid) -> Result<()> {
        while let Some(arrival) = self.arrivals.read_signal()? {
            let (number, sender) =
                (arrival.ssi_signo as i32, Pid::from_raw(arrival.ssi_pid as i32));
            // A terminal signals its whole foreground group, the child too. Only its hang-up goes
            // to the session's leader alone.
            let is_for_child = if arrival.ssi_code > 0 {
                number == libc::SIGHUP && getsid(None) == Ok(getpid())
            } else {
                sender != Some(child) && sender != Some(getpid())
            };
            if is_for_child {
                // SAFETY: takes numbers. The id is the child's until it is waited for.
                unsafe { libc::kill(child.as_raw_pid(), number) };
            }
        }
        Ok(())
    }
}

impl AsFd for Signals {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.arrivals.as_fd()
    }
}

/// A caller that ignores SIGCHLD hands that on, and the kernel would discard the exit status.
pub fn keep_children() {
    // SAFETY: installs no handler.
    unsafe { libc::signal(libc::SIGCHLD, libc::SIG_DFL) };
}

/// A shell learns that its job has stopped from the wrapper, which is the process that it knows.
pub fn mirror_stop(signal: Option<i32>) {
    if let Some(libc::SIGTSTP | libc::SIGTTIN | libc::SIGTTOU) = signal {
        let _ = raise(Signal::SIGSTOP);
    }
}
