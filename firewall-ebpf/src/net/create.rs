//! `socket(2)`: only TCP, UDP and ping sockets exist in a run.
//!
//! Raw sockets write their own headers, and SCTP and MPTCP add paths that pass no `connect` hook.
//! The launcher's seccomp filter refuses the address families that this hook never sees.

use aya_ebpf::macros::cgroup_sock;
use aya_ebpf::programs::SockContext;
use firewall_common::event::Fault;

use super::case::Case;
use super::{IPPROTO_ICMP, IPPROTO_ICMPV6, IPPROTO_TCP, IPPROTO_UDP};
use crate::bpf::load;

const SOCK_STREAM: u32 = 1;
const SOCK_DGRAM: u32 = 2;

#[cgroup_sock(sock_create)]
pub fn sock_create(context: SockContext) -> i32 {
    // SAFETY: the kernel passes a valid context.
    let socket = unsafe { &*context.sock };
    let (kind, protocol) = (load(&socket.type_), load(&socket.protocol));
    if matches!(
        (kind, protocol),
        (SOCK_STREAM, IPPROTO_TCP) | (SOCK_DGRAM, IPPROTO_UDP | IPPROTO_ICMP | IPPROTO_ICMPV6)
    ) {
        return 1;
    }
    super::result(Case::of_syscall(
        #[inline(always)]
        |case| {
            (case.event.socket_type, case.event.socket_protocol) = (kind, protocol);
            case.refuse(Fault::SocketKind)
        },
    ))
}
