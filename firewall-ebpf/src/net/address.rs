//! The address that a program passed to `connect` or `sendmsg`.

use aya_ebpf::bindings::{bpf_sock, bpf_sock_addr};
use aya_ebpf::programs::SockAddrContext;
use firewall_common::destination::{Destination, Key, Protocol};

use super::{IPPROTO_TCP, IPPROTO_UDP};
use crate::bpf::load;

#[derive(Clone, Copy)]
pub enum Family {
    V4,
    V6,
}

#[inline(always)]
pub fn protocol(number: u32) -> Protocol {
    match number {
        IPPROTO_TCP => Protocol::Tcp,
        IPPROTO_UDP => Protocol::Udp,
        // `sock_create` lets nothing else exist.
        _ => Protocol::Icmp,
    }
}

#[inline(always)]
pub fn socket(context: &SockAddrContext) -> *mut bpf_sock {
    // SAFETY: the kernel passes a valid context, and the union has one member.
    unsafe { (*context.sock_addr).__bindgen_anon_1.sk }
}

/// The destination. An unspecified address is rewritten to the loopback address that is judged in
/// its place; the kernel would otherwise pick whatever address the socket is bound to.
#[inline(always)]
pub fn destination(context: &SockAddrContext, family: Family) -> Destination {
    // SAFETY: the kernel passes a valid context, whose address this hook may write.
    let call: &mut bpf_sock_addr = unsafe { &mut *context.sock_addr };
    let word = |word: &u32| u64::from(u32::from_be(load(word)));
    let given = match family {
        Family::V4 => Key::ipv4(word(&call.user_ip4) as u32),
        Family::V6 => Key {
            high: word(&call.user_ip6[0]) << 32 | word(&call.user_ip6[1]),
            low: word(&call.user_ip6[2]) << 32 | word(&call.user_ip6[3]),
        },
    };
    let port = u16::from_be(load(&call.user_port) as u16);
    let to = Destination::new(given, port, protocol(load(&call.protocol)));
    if to.address.low != given.low {
        let last = (to.address.low as u32).to_be();
        match family {
            Family::V4 => call.user_ip4 = last,
            Family::V6 => call.user_ip6[3] = last,
        }
    }
    to
}
