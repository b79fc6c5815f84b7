//! The LSM hooks, which see the very socket that was found. It is known by the cgroup that made it
//! and the address that it was bound to, and a link or a rename changes neither.

use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use firewall_common::state::Origin;

use crate::bpf::{self, offset, peek};
use crate::maps::LAUNCHES;
use crate::net::case::Case;
use crate::{report, run};

const EPERM: i32 = 1;

#[lsm(hook = "unix_stream_connect")]
pub fn unix_connect(context: LsmContext) -> i32 {
    verdict(|| bpf::address_of::<u8>(context.arg(1)))
}

#[lsm(hook = "unix_may_send")]
pub fn unix_send(context: LsmContext) -> i32 {
    verdict(|| peek(bpf::address_of::<u8>(context.arg(1)) + offset!(socket_inner)))
}

#[inline(always)]
fn verdict(peer: impl FnOnce() -> u64) -> i32 {
    let Some(mut cgroup) = run::current_cgroup() else { return 0 };
    let is_workload = match LAUNCHES.get_ptr(cgroup) {
        // SAFETY: a hash map's value stays allocated while the program runs.
        Some(launch) => (unsafe { (*launch).origin }) != Origin::Wrapper as u64,
        None => run::is_freed(&mut cgroup) != 0,
    };
    // A workload's sockets are for its service manager or its container to bound.
    if is_workload {
        return 0;
    }
    let peer = peer();

    let passes = cgroup != 0 && super::maker_of(peer) == cgroup
        || Case::with(
            #[inline(always)]
            |case| {
                report::name_current(&mut case.event.header.actor, cgroup);
                let bound: u64 = peek(peer + offset!(unix_address));
                let len: u32 = peek(bound + offset!(unix_address_len));
                super::is_granted(case, bound + offset!(unix_address_name), len.into(), false)
            },
        );
    // In a form from which the verifier sees that it is 0 or an errno.
    if bpf::opaque(passes.into()) != 0 { 0 } else { -EPERM }
}
