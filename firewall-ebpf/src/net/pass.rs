//! A TCP connection that simply passes needs no flow, whose allocation would be most of its cost. It
//! gets a pass in a fixed table. When that is stale or overwritten, its flow is made from the socket.

use aya_ebpf::bindings::{BPF_TCP_LISTEN, bpf_sock};
use bytemuck::Zeroable;
use firewall_common::destination::{Destination, Key, Protocol};
use firewall_common::state::{Actor, Flow, FlowState, PASS_SLOTS, Pass};

use super::{IPPROTO_TCP, storage};
use crate::bpf::load;
use crate::maps::{FLOWS, PASSES};

const AF_INET: u32 = 2;
const EPOCH_BITS: u32 = 24;

/// The slot of the socket with this cookie.
#[inline(always)]
fn slot(cookie: u64) -> Option<&'static mut Pass> {
    // SAFETY: other CPUs write it too, but a verdict rests on its one word alone.
    PASSES.get_ptr_mut(cookie as u32 % PASS_SLOTS as u32).map(|pass| unsafe { &mut *pass })
}

#[inline(always)]
fn word(cookie: u64, epoch: u64) -> u64 {
    cookie << EPOCH_BITS | epoch & ((1 << EPOCH_BITS) - 1)
}

#[inline(always)]
pub fn issue(cookie: u64, epoch: u64, actor: &Actor) {
    if let Some(pass) = slot(cookie) {
        *pass = Pass { word: word(cookie, epoch), actor: *actor };
    }
}

/// For a socket whose new connection has a flow.
#[inline(always)]
pub fn revoke(cookie: u64) {
    if let Some(pass) = slot(cookie).filter(|pass| is_for(pass, cookie)) {
        pass.word = 0;
    }
}

#[inline(always)]
pub fn holds(cookie: u64, epoch: u64) -> bool {
    slot(cookie).is_some_and(|pass| load(&pass.word) == word(cookie, epoch))
}

#[inline(always)]
fn is_for(pass: &Pass, cookie: u64) -> bool {
    (load(&pass.word) ^ word(cookie, 0)) >> EPOCH_BITS == 0
}

/// Makes the flow of a socket that has none. An accepted one always has a copy of its listener's,
/// so any other TCP socket is a connection that had a pass.
#[inline(never)]
pub fn make_flow(socket: &mut bpf_sock, cookie: u64) {
    let mut flow = Flow::zeroed();
    if load(&socket.protocol) == IPPROTO_TCP && load(&socket.state) != BPF_TCP_LISTEN {
        let word = |word: &u32| u64::from(u32::from_be(load(word)));
        let [a, b, c, d] = &socket.dst_ip6;
        let (ipv4, ipv6) = (
            word(&socket.dst_ip4),
            Key { high: word(a) << 32 | word(b), low: word(c) << 32 | word(d) },
        );
        let address = if load(&socket.family) == AF_INET { Key::ipv4(ipv4 as u32) } else { ipv6 };
        flow.peer = Destination::new(address, u16::from_be(load(&socket.dst_port)), Protocol::Tcp);
        flow.state = FlowState::Open as u8;
        if let Some(pass) = slot(cookie).filter(|pass| is_for(pass, cookie)) {
            // The launch is found anew, as these may be torn.
            flow.actor = Actor { cgroup: 0, ..pass.actor };
        }
    }
    storage::create_from(&FLOWS, socket, &mut flow);
}
