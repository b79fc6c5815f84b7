//! The network hooks. They are attached to the cgroup root, so every caller is governed.

mod address;
pub mod case;
mod connect;
mod create;
mod datagram;
mod dns;
mod greeting;
mod header;
mod hold;
mod judge;
mod learned;
mod packet;
mod pass;
mod rules;
mod sendmsg;
mod storage;
#[cfg(feature = "trials")]
mod trials;

use crate::bpf;

const IPPROTO_ICMP: u32 = 1;
const IPPROTO_TCP: u32 = 6;
const IPPROTO_UDP: u32 = 17;
const IPPROTO_ICMPV6: u32 = 58;

/// A hook's result, which the verifier wants to see is 0 or 1.
#[inline(always)]
pub fn result(passes: bool) -> i32 {
    (bpf::opaque(passes.into()) & 1) as i32
}
