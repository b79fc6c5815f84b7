//! Answers the system calls that seccomp refers to the wrapper, on kernels that cannot tell a run's
//! own sockets or processes from others.
//!
//! It only ever adds to what the run can do. If the wrapper dies, these calls fail with ENOSYS.

mod bound;
mod signals;
mod sockets;

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::PathBuf;
use std::sync::Arc;

use rustix::io::Errno;

pub use self::sockets::Listed;
use super::privileges::Identity;

/// Whether this kernel says whose each Unix socket is.
pub fn can_tell_sockets() -> bool {
    bound::all().is_ok()
}

/// Each connection has a thread, as it can block.
const MAX_THREADS: usize = 128;

pub struct Broker {
    pub listener: OwnedFd,
    pub listed: Listed,
    pub identity: Identity,
    /// That of the run's agent.
    pub cgroup_root: PathBuf,
    /// The wrapper's own launch. The calls of nested ones come here too.
    pub launch: u64,
}

enum Answer {
    /// The kernel makes the call, and its hooks judge it. The caller can have changed its memory by
    /// then, so this admits nothing that was read from there.
    Proceed,
    Done(Result<(), Errno>),
}

struct Call(libc::seccomp_notif);

impl Call {
    fn thread(&self) -> i32 {
        self.0.pid as i32
    }

    fn argument(&self, index: usize) -> u64 {
        self.0.data.args[index]
    }
}

impl Broker {
    /// Takes one call. It blocks unless the listener is readable.
    pub fn attend(self: &Arc<Self>) {
        // SAFETY: zeros are a valid notification, and the request writes one.
        let (call, received) = unsafe {
            let mut call = Call(std::mem::zeroed());
            let received = libc::ioctl(
                self.listener.as_raw_fd(),
                libc::SECCOMP_IOCTL_NOTIF_RECV,
                &raw mut call.0,
            );
            (call, received)
        };
        if received != 0 {
            return;
        }
        let (id, broker) = (call.0.id, self.clone());
        if i64::from(call.0.data.nr) != libc::SYS_connect {
            return self.answer(id, signals::judge(&call));
        }
        let connect = move || broker.answer(id, broker.connect(&call).unwrap_or(Answer::Proceed));
        if Arc::strong_count(self) > MAX_THREADS
            || std::thread::Builder::new().spawn(connect).is_err()
        {
            self.answer(id, Answer::Done(Err(Errno::AGAIN)));
        }
    }

    /// Whether the caller still waits, so that its id has not gone to another process.
    fn is_pending(&self, call: &Call) -> bool {
        // SAFETY: the request reads one id.
        unsafe {
            libc::ioctl(
                self.listener.as_raw_fd(),
                libc::SECCOMP_IOCTL_NOTIF_ID_VALID,
                &raw const call.0.id,
            ) == 0
        }
    }

    fn answer(&self, id: u64, answer: Answer) {
        let (error, flags) = match answer {
            Answer::Proceed => (0, libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32),
            Answer::Done(result) => (result.err().map_or(0, |errno| -errno.raw_os_error()), 0),
        };
        let response = libc::seccomp_notif_resp { id, val: 0, error, flags };
        // SAFETY: the request reads one response. It fails only if the caller is gone.
        unsafe {
            libc::ioctl(
                self.listener.as_raw_fd(),
                libc::SECCOMP_IOCTL_NOTIF_SEND,
                &raw const response,
            )
        };
    }
}

impl AsFd for Broker {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.listener.as_fd()
    }
}
