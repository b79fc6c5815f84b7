//! Ends the TCP connections that lost their right to exist.
//!
//! The kernel drops their packets from the moment of the change. This is for the two ends, which
//! would otherwise wait for a time-out to learn of it.

use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};

use bytemuck::Zeroable;
use firewall_common::destination::{Destination, Protocol};
use firewall_common::state::{Flow, FlowState, Naming};
use procfs::process::{FDTarget, Process};
use rustix::net::{self, Shutdown, SocketType, sockopt};
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};

use super::{Cgroup, Kernel, Whereabouts};

pub struct OpenFlow {
    pub flow: Flow,
    pub naming: Option<Naming>,
    pub local: Option<SocketAddr>,
}

impl Kernel {
    /// Resets each connection of the launch in `cgroup` for which `is_forbidden` holds.
    pub fn reset_flows(&self, cgroup: &Cgroup, is_forbidden: impl Fn(&OpenFlow) -> bool) {
        for socket in
            cgroup.processes().into_iter().filter_map(|pid| self.sockets_of(pid, cgroup)).flatten()
        {
            let flow = self.maps.flow(socket.as_fd()).or_else(|| passed_flow(&socket, cgroup));
            let flow = flow.filter(|it| it.actor.cgroup == cgroup.id());
            let open = flow.filter(|_| is_connection(&socket)).map(|flow| OpenFlow {
                flow,
                naming: self.maps.naming(socket.as_fd()),
                local: net::getsockname(&socket).ok().and_then(|it| it.try_into().ok()),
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

    /// A copy of each socket that a process of the launch holds.
    fn sockets_of(
        &self,
        pid: i32,
        cgroup: &Cgroup,
    ) -> Option<impl Iterator<Item = OwnedFd> + use<>> {
        let pidfd = pidfd_open(Pid::from_raw(pid)?, PidfdFlags::empty()).ok()?;
        // The id may have gone to another process since it was listed.
        let process = Process::new(pid).ok()?;
        (self.root.whereabouts(&process).ok()? == Whereabouts::Run(cgroup.id())).then_some(())?;
        let descriptors = process.fd().ok()?.flatten();
        let sockets = descriptors.filter(|it| matches!(it.target, FDTarget::Socket(_)));
        Some(
            sockets.filter_map(move |it| pidfd_getfd(&pidfd, it.fd, PidfdGetfdFlags::empty()).ok()),
        )
    }
}

/// The flow that the kernel would make for a connection that has only had a pass.
fn passed_flow(socket: &OwnedFd, cgroup: &Cgroup) -> Option<Flow> {
    let peer = SocketAddr::try_from(net::getpeername(socket).ok()??).ok()?;
    let mut flow = Flow { state: FlowState::Open as u8, ..Flow::zeroed() };
    (flow.actor.cgroup, flow.peer) =
        (cgroup.id(), Destination::new(peer.ip().into(), peer.port(), Protocol::Tcp));
    Some(flow)
}

fn is_connection(socket: &OwnedFd) -> bool {
    sockopt::socket_type(socket) == Ok(SocketType::STREAM)
        && sockopt::socket_acceptconn(socket) == Ok(false)
}
