//! Unix sockets: a run reaches its own, and those that the agent has granted it by name.
//!
//! `peer` is exact, and needs BPF LSM. `address` serves without it, from Linux 6.7.

mod address;
mod peer;

use firewall_common::event::{Deed, Fault};
use firewall_common::state::{MAX_DEPTH, SOCKET_NAME_BYTES};
use firewall_common::verdict::Mode;

use crate::bpf::{self, Space, offset, peek};
use crate::maps::SOCKETS;
use crate::net::case::Case;
use crate::run::Run;

/// The bytes of a `sockaddr_un` before its name.
const FAMILY_BYTES: u64 = 2;

/// The cgroup that made a `struct sock`.
#[inline(always)]
fn maker_of(socket: u64) -> u64 {
    let node: u64 = peek(peek::<u64>(socket + offset!(socket_cgroup)) + offset!(cgroup_node));
    peek(node + offset!(node_id))
}

/// The mode of the first skill that is not allowed, among a launch and those around it.
#[inline(never)]
fn stopping_mode(mut cgroup: u64) -> Mode {
    for _ in 0..MAX_DEPTH {
        let Some(run) = Run::find(cgroup) else { break };
        let mode = Mode::from_byte(run.mode());
        if mode != Mode::Allow {
            return mode;
        }
        cgroup = run.launch().parent;
    }
    Mode::Allow
}

/// Whether the actor of `case` may reach the socket with this `sockaddr_un`. `is_vouched` is set if
/// its wrapper has judged that, all but the mode.
#[inline(always)]
fn is_granted(case: &mut Case, address: u64, len: u64, is_vouched: bool) -> bool {
    let (name, mut len) = (&mut case.grant.name, len.saturating_sub(FAMILY_BYTES));
    *name = [0; _];
    bpf::copy::<SOCKET_NAME_BYTES, _>(name, 0, Space::Kernel, address + FAMILY_BYTES, len);
    if name[0] != 0 {
        // A path ends at its first zero, whatever follows that.
        let (shown, padded) = (case.name.buffer(), name.as_ptr() as u64);
        len = bpf::copy_string::<{ SOCKET_NAME_BYTES + 1 }, _>(shown, 1, Space::Kernel, padded)
            .saturating_sub(1);
        *name = [0; _];
        bpf::copy::<SOCKET_NAME_BYTES, _>(
            name,
            0,
            Space::Kernel,
            bpf::opaque(shown.as_ptr() as u64) + 1,
            len,
        );
    }
    bpf::copy::<SOCKET_NAME_BYTES, _>(
        case.name.buffer(),
        1,
        Space::Kernel,
        name.as_ptr() as u64,
        len,
    );
    case.name.set_len(len.min(SOCKET_NAME_BYTES as u64) as u32);

    (case.grant.launch, case.event.deed) = (case.event.header.actor.cgroup, Deed::Unix as u8);
    if is_vouched || case.grant.launch != 0 && SOCKETS.get_ptr(&case.grant).is_some() {
        case.event.header.mode = stopping_mode(case.grant.launch) as u8;
        return case.event.header.mode == Mode::Allow as u8 || case.refuse(Fault::Mode);
    }
    case.grant.launch = 0;
    SOCKETS.get_ptr(&case.grant).is_none() && case.refuse(Fault::Unlisted)
}
