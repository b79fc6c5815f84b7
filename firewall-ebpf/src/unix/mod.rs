//! Unix sockets: a run reaches its own, and those that the agent has granted it by name.
//!
//! `peer` is exact, and needs BPF LSM. `address` serves without it, from Linux 6.7.

mod address;
mod peer;

use firewall_common::event::{Deed, Fault};
use firewall_common::state::SOCKET_NAME_BYTES;

use crate::bpf::{self, Space};
use crate::maps::SOCKETS;
use crate::net::case::Case;

/// The bytes of a `sockaddr_un` before its name.
const FAMILY_BYTES: u64 = 2;

/// Whether the actor of `case` may reach the socket with this `sockaddr_un`.
#[inline(always)]
fn is_granted(case: &mut Case, address: u64, len: u64) -> bool {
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

    case.grant.launch = case.event.header.actor.cgroup;
    if case.grant.launch != 0 && SOCKETS.get_ptr(&case.grant).is_some() {
        return true;
    }
    (case.grant.launch, case.event.deed) = (0, Deed::Unix as u8);
    SOCKETS.get_ptr(&case.grant).is_none() && case.refuse(Fault::Unlisted)
}
