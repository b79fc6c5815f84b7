//! Starting a process inside a cgroup, and knowing a process again later.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use procfs::process::Process;
use rustix::process::{Pid, PidfdFlags, pidfd_open};

const CLONE_INTO_CGROUP: u64 = 1 << 33;

/// `struct clone_args`.
#[derive(Default)]
#[repr(C)]
struct CloneArguments {
    flags: u64,
    pidfd: u64,
    _tids: [u64; 2],
    exit_signal: u64,
    _stack_and_ids: [u64; 5],
    cgroup: u64,
}

pub struct Child {
    pub pid: Pid,
    pub pidfd: OwnedFd,
}

/// Forks, and exits the child with the result of `body`. Born in `cgroup`, the child is never
/// outside it, and the kernel needs no grace period to move it.
///
/// # Safety
/// If this process has other threads, `body` must be async-signal-safe.
pub unsafe fn fork(
    cgroup: Option<BorrowedFd<'_>>,
    namespaces: libc::c_int,
    body: impl FnOnce() -> u8,
) -> io::Result<Child> {
    let mut pidfd: libc::c_int = -1;
    let arguments = CloneArguments {
        flags: (libc::CLONE_PIDFD | namespaces) as u64 | cgroup.map_or(0, |_| CLONE_INTO_CGROUP),
        pidfd: &raw mut pidfd as u64,
        exit_signal: libc::SIGCHLD as u64,
        cgroup: cgroup.map_or(0, |cgroup| cgroup.as_raw_fd() as u64),
        ..CloneArguments::default()
    };
    // SAFETY: with no stack and no CLONE_VM this is a fork, and the caller vouches for the child.
    // In the parent, the kernel has made `pidfd` a new descriptor.
    unsafe {
        let mut result =
            libc::syscall(libc::SYS_clone3, &raw const arguments, size_of_val(&arguments));
        if result < 0 && cgroup.is_none() && namespaces == 0 {
            // A run has no `clone3`.
            result = libc::fork().into();
        }
        if result < 0 {
            return Err(io::Error::last_os_error());
        }
        match Pid::from_raw(result as i32) {
            None => libc::_exit(body().into()),
            Some(pid) if pidfd < 0 => {
                Ok(Child { pid, pidfd: pidfd_open(pid, PidfdFlags::empty())? })
            }
            Some(pid) => Ok(Child { pid, pidfd: OwnedFd::from_raw_fd(pidfd) }),
        }
    }
}

/// The id of the process behind a pidfd, if it lives and is in our view.
pub fn id_of(pidfd: BorrowedFd<'_>) -> Option<i32> {
    let about = std::fs::read_to_string(format!("/proc/self/fdinfo/{}", pidfd.as_raw_fd())).ok()?;
    let pid = about.lines().find_map(|line| line.strip_prefix("Pid:"))?;
    pid.trim().parse().ok().filter(|&pid| pid > 0)
}

/// Does `work` while `pid` cannot go to another process than that of `pidfd`: a traced process
/// keeps its id until its tracer lets go, which the end of the tracing thread does.
pub fn while_held(
    pid: i32,
    pidfd: BorrowedFd<'_>,
    work: impl FnOnce() -> io::Result<()> + Send,
) -> io::Result<()> {
    let hold = || {
        // SAFETY: takes numbers, and does not stop the process.
        if unsafe { libc::ptrace(libc::PTRACE_SEIZE, pid, 0_usize, 0_usize) } != 0 {
            return Err(io::Error::last_os_error());
        }
        if id_of(pidfd) == Some(pid) { work() } else { Err(io::ErrorKind::NotFound.into()) }
    };
    std::thread::scope(|scope| {
        let tracer = std::thread::Builder::new().spawn_scoped(scope, hold)?;
        tracer.join().map_err(|_| io::ErrorKind::Other)?
    })
}

/// The pidfd of whoever connected. `None` before Linux 6.5, which lacks `SO_PEERPIDFD`.
pub fn peer_of(socket: BorrowedFd<'_>) -> io::Result<Option<OwnedFd>> {
    const SO_PEERPIDFD: libc::c_int = 77;
    let (mut pidfd, mut len): (libc::c_int, _) = (-1, size_of::<libc::c_int>() as libc::socklen_t);
    // SAFETY: the kernel writes one new descriptor to `pidfd`.
    unsafe {
        let value = (&raw mut pidfd).cast();
        if libc::getsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, SO_PEERPIDFD, value, &mut len)
            == 0
        {
            return Ok(Some(OwnedFd::from_raw_fd(pidfd)));
        }
    }
    let error = io::Error::last_os_error();
    if error.raw_os_error() == Some(libc::ENOPROTOOPT) { Ok(None) } else { Err(error) }
}

/// Whether whoever connected had this supplementary group.
pub fn peer_has_group(socket: BorrowedFd<'_>, group: u32) -> bool {
    const MOST_GROUPS: usize = 65_536;
    let mut groups = vec![0_u32; MOST_GROUPS];
    let mut len = size_of_val(groups.as_slice()) as libc::socklen_t;
    let (fd, value) = (socket.as_raw_fd(), groups.as_mut_ptr().cast());
    // SAFETY: the kernel writes at most `len` bytes.
    let result =
        unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_PEERGROUPS, value, &mut len) };
    result == 0 && groups.iter().take(len as usize / size_of::<u32>()).any(|&own| own == group)
}

/// A process, told from a later one with its id by the time of its start.
#[derive(Clone, Copy, Debug)]
pub struct Identity {
    pub pid: u32,
    pub started: u64,
}

impl Identity {
    pub fn is_child_of(self, parent: i32) -> bool {
        let stat = Process::new(self.pid as i32).and_then(|process| process.stat());
        stat.is_ok_and(|stat| (stat.ppid, stat.starttime) == (parent, self.started))
    }

    pub fn is_running(self) -> bool {
        match Process::new(self.pid as i32).and_then(|process| process.stat()) {
            // A process whose first thread has ended looks like a zombie too.
            Ok(stat) => {
                stat.starttime == self.started && (stat.state != 'Z' || stat.num_threads > 1)
            }
            Err(procfs::ProcError::NotFound(_)) => false,
            // Such as a lack of descriptors, which says nothing of the process.
            Err(_) => true,
        }
    }
}

/// Left to itself, glibc lets each thread keep twice the largest block that it has freed, where
/// [`release_free_memory`] does not reach.
pub fn bound_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: takes numbers, and is thread-safe.
    unsafe {
        libc::mallopt(libc::M_TRIM_THRESHOLD, 1 << 20);
        libc::mallopt(libc::M_MMAP_THRESHOLD, 4 << 20);
    }
}

/// Returns to the system the memory that reading BTF, or a large policy, has left free.
pub fn release_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: takes a number, and is thread-safe.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// A static C library would load the host's plug-ins for users, groups and hosts, which are made
/// for another build of it and can crash it. This keeps it to those that it has built in.
pub fn avoid_name_plugins() {
    unsafe extern "C" {
        fn __nss_configure_lookup(
            database: *const libc::c_char,
            services: *const libc::c_char,
        ) -> i32;
    }
    if cfg!(target_env = "gnu") {
        let databases = [
            (c"passwd", c"files"),
            (c"group", c"files"),
            (c"initgroups", c"files"),
            (c"hosts", c"files dns"),
        ];
        for (database, services) in databases {
            // SAFETY: both end in a zero.
            unsafe { __nss_configure_lookup(database.as_ptr(), services.as_ptr()) };
        }
    }
}
