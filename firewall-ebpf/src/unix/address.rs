//! `connect` and `sendmsg` on a Unix socket, before the kernel has looked the address up.
//!
//! A path that the run can change says nothing of where it leads. So the agent grants only those
//! that it cannot, and the wrapper makes the connections to the others; see `launch/broker`.
//!
//! aya has no name for these two hooks. The agent loads them itself, with no BTF, so they must not
//! use `bpf_loop`.

use aya_ebpf::macros::cgroup_sock_addr;
use aya_ebpf::programs::SockAddrContext;
use firewall_common::state::INET_ADDRESS_BYTES;

use crate::bpf::{self, offset, peek};
use crate::maps::LAUNCHES;
use crate::net::case::Case;
use crate::{net, report, run};

#[cgroup_sock_addr(connect6)]
pub fn connect_unix(context: SockAddrContext) -> i32 {
    // With any other length, the wrapper has found that it is not the run's own.
    net::result(passes(&context, |len| {
        len == INET_ADDRESS_BYTES[0] || len == INET_ADDRESS_BYTES[1]
    }))
}

#[cgroup_sock_addr(sendmsg6)]
pub fn sendmsg_unix(context: SockAddrContext) -> i32 {
    net::result(passes(&context, |_| true))
}

/// `may_be_own` tells by its length whether an abstract address is left to Landlock.
#[inline(always)]
fn passes(context: &SockAddrContext, may_be_own: impl Fn(u64) -> bool) -> bool {
    let call = bpf::address_of(context.sock_addr);
    let address: u64 = peek(call + offset!(call_address));
    let len = u64::from(peek::<u32>(call + offset!(call_address_len)));
    // The socket is a run's, but the caller may be its wrapper.
    let caller = run::current_cgroup();
    let is_wrapper = caller.is_none();
    let cgroup = caller.unwrap_or_else(|| super::maker_of(peek(call + offset!(call_socket))));
    let is_abstract = peek::<u8>(address + super::FAMILY_BYTES) == 0;
    // SAFETY: a hash map's value stays allocated while the program runs.
    let is_scoped =
        LAUNCHES.get_ptr(cgroup).is_some_and(|launch| unsafe { (*launch).is_scoped } != 0);
    is_abstract && is_scoped && may_be_own(len)
        || Case::with(
            #[inline(always)]
            |case| {
                report::name_current(&mut case.event.header.actor, cgroup);
                super::is_granted(case, address, len, is_wrapper)
            },
        )
}
