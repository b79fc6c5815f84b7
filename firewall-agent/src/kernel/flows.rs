//! Ends the TCP connections that lost their right to exist.
//!
//! The kernel drops their packets from the moment of the change. This is for the two ends, which
//! would otherwise wait for a time-out to learn of it.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};

use bytemuck::Zeroable;
use firewall_common::destination::{Destination, Protocol};
use firewall_common::state::{Flow, FlowState, Naming};
use procfs::process::{FDTarget, Process};
use rustix::net::{self, Shutdown, SocketType, sockopt};
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};

use super::{Cgroup, Kernel};

/// Each takes a descriptor of the agent's.
const PROCESSES_AT_ONCE: usize = 256;

pub struct OpenFlow {
    pub flow: Flow,
    pub naming: Option<Naming>,
    pub local: Option<SocketAddr>,
}

impl Kernel {
    /// Resets each connection of the launch in `cgroup` for which `is_forbidden` holds.
    pub fn reset_flows(&self, cgroup: &Cgroup, is_forbidden: impl Fn(&OpenFlow) -> bool) {
        for socket in sockets_in(cgroup) {
            let flow = self.maps.flow(socket.as_fd()).or_else(|| passed_flow(&socket, cgroup));
            let flow = flow.filter(|it| it.actor.cgroup == cgroup.id());
            let open = flow.filter(|_| is_connection(&socket)).map(|flow| OpenFlow {
                flow,
                naming: self.maps.naming(socket.as_fd()),
                local: local_end(&socket),
            });
            let Some(open) = open.filter(&is_forbidden) else { continue };
            if open.flow.state == FlowState::Held as u8 {
                // A `connect` that waits then fails with ECONNRESET, and not with EPIPE.
                let _ = net::shutdown(&socket, Shutdown::Both);
            } else {
                // Some kernels refuse to disconnect a socket that a thread waits on.
                let _ = net::connect_unspec(&socket)
                    .or_else(|_| net::shutdown(&socket, Shutdown::Both));
            }
        }
    }

    /// The kernel takes a connection that it has never seen for one that the run made. So tell it of
    /// those that a workload has accepted, and forget what an earlier time under policy left.
    pub(super) fn take_over_sockets(&self, cgroup: &Cgroup) {
        let mut accepted = Flow::zeroed();
        accepted.actor.cgroup = cgroup.id();
        let port_of = |socket: &OwnedFd| local_end(socket).map(|it| it.port());
        let mut ports = HashSet::new();
        // Listeners first: what they accept from now on gets a copy of their flow.
        for listener in sockets_in(cgroup).filter(|it| sockopt::socket_acceptconn(it) == Ok(true)) {
            self.maps.set_flow(listener.as_fd(), Some(accepted));
            ports.extend(port_of(&listener));
        }
        for socket in sockets_in(cgroup) {
            let is_accepted = sockopt::socket_type(&socket) == Ok(SocketType::STREAM)
                && port_of(&socket).is_some_and(|port| ports.contains(&port));
            self.maps.set_flow(socket.as_fd(), is_accepted.then_some(accepted));
        }
    }
}

/// A copy of each socket that a process of the launch holds.
fn sockets_in(cgroup: &Cgroup) -> impl Iterator<Item = OwnedFd> {
    let batches = Vec::from_iter(cgroup.processes().chunks(PROCESSES_AT_ONCE).map(Vec::from));
    batches.into_iter().flat_map(|it| members(it, cgroup)).filter_map(sockets_of).flatten()
}

/// An id may have gone to another process since it was listed, so it must still be listed once its
/// pidfd is open. `/proc/PID/cgroup` would not tell in a cgroup namespace.
fn members(pids: Vec<i32>, cgroup: &Cgroup) -> Vec<(i32, OwnedFd)> {
    let open = |pid| Some((pid, pidfd_open(Pid::from_raw(pid)?, PidfdFlags::empty()).ok()?));
    let mut opened: Vec<_> = pids.into_iter().filter_map(open).collect();
    let listed: HashSet<_> = cgroup.processes().into_iter().collect();
    opened.retain(|(pid, _)| listed.contains(pid));
    opened
}

fn sockets_of((pid, pidfd): (i32, OwnedFd)) -> Option<impl Iterator<Item = OwnedFd>> {
    let descriptors = Process::new(pid).ok()?.fd().ok()?.flatten();
    let sockets = descriptors.filter(|it| matches!(it.target, FDTarget::Socket(_)));
    Some(sockets.filter_map(move |it| pidfd_getfd(&pidfd, it.fd, PidfdGetfdFlags::empty()).ok()))
}

/// The flow that the kernel would make for a connection that has only had a pass.
fn passed_flow(socket: &OwnedFd, cgroup: &Cgroup) -> Option<Flow> {
    let peer = SocketAddr::try_from(net::getpeername(socket).ok()??).ok()?;
    let mut flow = Flow { state: FlowState::Open as u8, ..Flow::zeroed() };
    (flow.actor.cgroup, flow.peer) =
        (cgroup.id(), Destination::new(peer.ip().into(), peer.port(), Protocol::Tcp));
    Some(flow)
}

fn local_end(socket: &OwnedFd) -> Option<SocketAddr> {
    net::getsockname(socket).ok()?.try_into().ok()
}

fn is_connection(socket: &OwnedFd) -> bool {
    sockopt::socket_type(socket) == Ok(SocketType::STREAM)
        && sockopt::socket_acceptconn(socket) == Ok(false)
}
