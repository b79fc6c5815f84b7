//! Ends the TCP connections that lost their right to exist.
//!
//! The kernel drops their packets from the moment of the change. This is for the two ends, which
//! would otherwise wait for a time-out to learn of it.

use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};

use firewall_common::state::{Flow, Naming};
use procfs::process::{FDTarget, Process};
use rustix::net::{self, Shutdown, SocketType, sockopt};
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};

use super::{Cgroup, Kernel};

pub struct OpenFlow {
    pub flow: Flow,
    pub naming: Option<Naming>,
    pub local: Option<SocketAddr>,
}

impl Kernel {
    /// Resets each connection of the launch in `cgroup` for which `is_forbidden` holds.
    pub fn reset_flows(&self, cgroup: &Cgroup, is_forbidden: impl Fn(&OpenFlow) -> bool) {
        for socket in cgroup.processes().into_iter().filter_map(sockets_of).flatten() {
            // The flow names its launch, so a process id that was reused leads to no harm.
            let flow = self.maps.flow(socket.as_fd()).filter(|it| it.actor.cgroup == cgroup.id());
            let open = flow.filter(|_| is_connection(&socket)).map(|flow| OpenFlow {
                flow,
                naming: self.maps.naming(socket.as_fd()),
                local: net::getsockname(&socket).ok().and_then(|it| it.try_into().ok()),
            });
            if open.is_some_and(|open| is_forbidden(&open)) {
                // Some kernels refuse to disconnect a socket that a thread waits on.
                let _ = net::connect_unspec(&socket)
                    .or_else(|_| net::shutdown(&socket, Shutdown::Both));
            }
        }
    }
}

/// A copy of each socket that a process holds.
fn sockets_of(pid: i32) -> Option<impl Iterator<Item = OwnedFd>> {
    let pidfd = pidfd_open(Pid::from_raw(pid)?, PidfdFlags::empty()).ok()?;
    let descriptors = Process::new(pid).ok()?.fd().ok()?.flatten();
    let sockets = descriptors.filter(|it| matches!(it.target, FDTarget::Socket(_)));
    Some(sockets.filter_map(move |it| pidfd_getfd(&pidfd, it.fd, PidfdGetfdFlags::empty()).ok()))
}

fn is_connection(socket: &OwnedFd) -> bool {
    sockopt::socket_type(socket) == Ok(SocketType::STREAM)
        && sockopt::socket_acceptconn(socket) == Ok(false)
}
