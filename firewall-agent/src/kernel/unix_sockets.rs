//! How this kernel closes Unix sockets to a run, found by trying each way.

use std::os::fd::{AsFd, OwnedFd};

use anyhow::{Result, ensure};
use firewall_common::state::SocketGrant;
use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SendFlags, SocketAddrUnix, SocketFlags, SocketType};
use rustix::process::{WaitId, WaitIdOptions, waitid};
use serde::{Deserialize, Serialize};

use super::hooks::{Backend, Hook, Hooks, Programs};
use super::{Kernel, padded, process, self_test};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SocketGuard {
    /// The kernel knows whose each socket is.
    Lsm,
    /// The kernel refuses by address, and the wrapper makes the connections that are the run's due.
    Broker,
    /// The kernel has no hook, so a run can make no Unix socket but a connected pair.
    Closed,
}

impl SocketGuard {
    pub fn backend(self) -> Option<Backend> {
        match self {
            Self::Lsm => Some(Backend::Lsm),
            Self::Broker => Some(Backend::Cgroup),
            Self::Closed => None,
        }
    }

    pub fn describe(self) -> &'static str {
        match self {
            Self::Lsm => "a run reaches its own and the listed ones, and no other",
            Self::Broker => {
                "a run reaches its own and the listed ones while its wrapper lives; its own are \
                 closed at a path of exactly 13 or 25 bytes, and to datagrams sent by path"
            }
            Self::Closed => {
                "a run can make only a stream socketpair, so `unix_sockets`, Python's \
                 multiprocessing managers and nested runs do not work"
            }
        }
    }
}

/// `name` is a path, or `@` and an abstract name.
pub(super) fn grant(launch: u64, name: &str) -> SocketGrant {
    let mut grant = SocketGrant { launch, name: padded(name) };
    if name.starts_with('@') {
        grant.name[0] = 0;
    }
    grant
}

impl Kernel {
    pub(super) fn guard_sockets(
        &self,
        hooks: &mut Hooks,
        programs: &mut Programs,
    ) -> Result<SocketGuard> {
        for (guard, pair) in
            [(SocketGuard::Lsm, Hook::UNIX_LSM), (SocketGuard::Broker, Hook::UNIX_CGROUP)]
        {
            let is_relied_on = self.pins.link(pair[1].name()).is_some();
            let attached =
                pair.iter().try_for_each(|&hook| hooks.add(hook, programs, &self.root, &self.pins));
            match attached.and_then(|()| test(self, guard)) {
                Ok(()) => return Ok(guard),
                // The runs of the agent before have nothing else to hold them.
                Err(error) if is_relied_on => {
                    return Err(error.context("cannot renew the hooks for Unix sockets"));
                }
                Err(error) => tracing::debug!("no {guard:?} guard for Unix sockets: {error:#}"),
            }
            pair.iter().for_each(|&hook| hooks.remove(hook, &self.pins));
        }
        Ok(SocketGuard::Closed)
    }
}

fn socket(kind: SocketType) -> Result<OwnedFd, Errno> {
    net::socket_with(AddressFamily::UNIX, kind, SocketFlags::CLOEXEC | SocketFlags::NONBLOCK, None)
}

fn server(kind: SocketType) -> Result<(OwnedFd, SocketAddrUnix)> {
    let name = format!("skillwall-self-test-{:016x}", rand::random::<u64>());
    let (socket, address) = (socket(kind)?, SocketAddrUnix::new_abstract_name(name.as_bytes())?);
    net::bind(&socket, &address)?;
    Ok((socket, address))
}

/// Has a process in a run try a stream and a datagram socket of ours.
pub(super) fn test(kernel: &Kernel, guard: SocketGuard) -> Result<()> {
    let ((listener, stream), (_receiver, datagram)) =
        (server(SocketType::STREAM)?, server(SocketType::DGRAM)?);
    net::listen(&listener, 1)?;
    let body = || {
        let connected = socket(SocketType::STREAM).and_then(|it| net::connect(it, &stream));
        let sent = socket(SocketType::DGRAM)
            .and_then(|it| net::sendto(it, b"x", SendFlags::empty(), &datagram));
        u8::from((connected, sent) != (Err(Errno::PERM), Err(Errno::PERM)))
    };
    self_test::in_run(kernel, self_test::CLOSED, |cgroup| {
        // SAFETY: the body makes system calls only.
        let child = unsafe { process::fork(Some(cgroup), 0, body) }?;
        let ended = rustix::io::retry_on_intr(|| {
            waitid(WaitId::PidFd(child.pidfd.as_fd()), WaitIdOptions::EXITED)
        })?;
        ensure!(
            ended.and_then(|it| it.exit_status()) == Some(0),
            "the {guard:?} hooks let a socket through"
        );
        Ok(())
    })
}
