//! The host that a flow itself asks for, which tells apart the names of a shared address.

use core::ops::ControlFlow::{Break, Continue};

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::programs::SkBuffContext;
use firewall_common::destination::Protocol;
use firewall_common::protocol::greeting::Claim;
use firewall_common::protocol::quic;
use firewall_common::state::Naming;

use super::case::Case;
use super::header;
use super::learned::{self, Age, Wanted};
use crate::bpf::{self, verified_once};

/// Reads what an outgoing segment adds to the greeting. The socket's lock keeps them in order.
#[inline(always)]
pub fn read(context: &SkBuffContext, case: &mut Case, naming: &mut Naming) {
    match case.packet.unread(context, &mut naming.next) {
        Some(span) if span.len() == 0 => {}
        Some(span) if !header::is_mutable(context, Protocol::Tcp) => {
            case.span = span;
            // SAFETY: the kernel passes a valid context.
            read_greeting(unsafe { &mut *context.skb.skb }, case, naming);
        }
        _ => naming.greeting.give_up(),
    }
    if case.packet.is_last() {
        naming.greeting.end_stream();
    }
}

verified_once! {
    pub fn read_greeting(packet: &mut __sk_buff, case: &mut Case, naming: &mut Naming) -> u32 {
        let had_name = naming.greeting.claim() == Claim::Name;
        bpf::repeat(case.span.len(), |_| {
            match case.span.take(packet) {
                Some(byte) => naming.greeting.feed(byte),
                None => naming.greeting.give_up(),
            }
            if naming.greeting.is_over() { Break(()) } else { Continue(()) }
        });
        let wanted = match naming.greeting.claim() {
            Claim::Name if !had_name => Wanted::Claimed,
            Claim::None if naming.greeting.is_over() => Wanted::Strictest,
            _ => return 0,
        };
        // The name that `connect` went by was a guess among those of the address.
        bpf::assign(&mut case.claimed, &naming.greeting.name);
        if learned::choose(case, wanted, Age::Any) {
            bpf::assign(&mut naming.learned, &case.name);
            naming.is_confirmed = 1;
        }
        case.usage.paid_under = naming.paid_under;
        0
    }
}

/// Puts before the judge what a connection is known by.
#[inline(always)]
pub fn present(case: &mut Case, naming: &Naming) {
    bpf::assign(&mut case.name, &naming.learned);
    bpf::assign(&mut case.claimed, &naming.greeting.name);
    case.usage.claim = naming.claim() as u8;
}

/// Whether an outgoing datagram may open a QUIC connection, whose server name is encrypted.
#[inline(always)]
pub fn may_be_quic(context: &SkBuffContext, case: &Case) -> bool {
    // SAFETY: the kernel passes a valid context.
    let is_many = || bpf::load(unsafe { &(*context.skb.skb).gso_size }) != 0;
    let start = || context.load(case.packet.body(context).at as usize);
    case.packet.payload >= quic::MIN_OPENING_BYTES
        && (is_many() || start().map_or(true, quic::has_long_header))
}
