//! What the packet hooks need from a packet's headers.

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::programs::SkBuffContext;
use firewall_common::destination::{Destination, Key, Protocol};

use super::{IPPROTO_ICMP, IPPROTO_ICMPV6, IPPROTO_TCP, IPPROTO_UDP};
use crate::bpf::{self, offset, peek};

const IPV4_BYTES: u32 = 20;
const IPV6_BYTES: u32 = 40;
const HOP_BY_HOP: u8 = 0;
const DATAGRAM_HEADER_BYTES: u32 = 8;
const FIN: u8 = 0x01;
const SYN: u8 = 0x02;
const RST: u8 = 0x04;
const ACK: u8 = 0x10;
const URG: u8 = 0x20;
/// `SKBFL_ZEROCOPY_ENABLE | SKBFL_SHARED_FRAG`.
const SHARED_PAGES: u8 = 0x03;

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    Out,
    In,
}

impl Direction {
    #[inline(always)]
    pub fn opposite(self) -> Self {
        if self == Self::Out { Self::In } else { Self::Out }
    }
}

/// The bytes of a packet that are still to be read, as offsets into it.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Span {
    pub at: u32,
    pub end: u32,
}

impl Span {
    #[inline(always)]
    pub fn len(&self) -> u32 {
        self.end.saturating_sub(self.at)
    }

    #[inline(always)]
    pub fn take(&mut self, packet: &mut __sk_buff) -> Option<u8> {
        let at = self.at;
        self.at += 1;
        SkBuffContext::new(packet).load(at as usize).ok().filter(|_| at < self.end)
    }
}

/// Whether the IP header is followed at once by TCP, UDP or ICMP. It calls no helper, as it is all
/// the work that most packets cause.
#[inline(always)]
pub fn is_plain(context: &SkBuffContext) -> bool {
    // SAFETY: the kernel passes a valid context, and the read is within the bounds that it gives.
    unsafe {
        let packet = &*context.skb.skb;
        let (start, end) = (bpf::load(&packet.data) as usize, bpf::load(&packet.data_end) as usize);
        start + 8 <= end
            && matches!(
                *(start as *const [u8; 8]),
                [0x45, ..] | [0x60..0x70, _, _, _, _, _, 6 | 17 | 58, _]
            )
    }
}

/// Whether the payload is in the sender's own pages, by `splice` or `MSG_ZEROCOPY`. It could then
/// change between our reading and the wire.
#[inline(always)]
pub fn is_mutable(context: &SkBuffContext, protocol: Protocol) -> bool {
    let packet = bpf::address_of(context.skb.skb);
    if protocol != Protocol::Tcp {
        // Not every kernel marks such a datagram. All but a huge one are otherwise in one piece.
        return peek::<u32>(packet + offset!(packet_paged_len)) != 0;
    }
    let end = u64::from(peek::<u32>(packet + offset!(packet_end)));
    let shared = peek::<u64>(packet + offset!(packet_head)) + end;
    peek::<u8>(shared + offset!(packet_page_flags)) & SHARED_PAGES != 0
}

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Packet {
    pub payload: u32,
    sequence: u32,
    transport: u32,
    /// Whether it has IP options or extension headers, which can route it past its destination.
    pub has_options: bool,
    is_ipv4: bool,
    tcp_flags: u8,
    reserved: u8,
}

impl Packet {
    #[inline(always)]
    pub fn parse(context: &SkBuffContext, protocol: Protocol) -> Option<Self> {
        let start: [u8; 8] = context.load(0).ok()?;
        let is_ipv4 = start[0] >> 4 == 4;
        let (transport, has_options) = if is_ipv4 {
            let len = u32::from(start[0] & 0xf) * 4;
            (len, len != IPV4_BYTES)
        } else if start[6] == HOP_BY_HOP {
            // Only the kernel can add this one, for BIG TCP.
            let [next, len]: [u8; 2] = context.load(IPV6_BYTES as usize).ok()?;
            (IPV6_BYTES + (u32::from(len) + 1) * 8, !is_transport(next))
        } else {
            (IPV6_BYTES, !is_transport(start[6]))
        };
        let (header, tcp_flags, sequence) = if protocol == Protocol::Tcp {
            let [sequence, _, rest]: [u32; 3] = context.load(transport as usize + 4).ok()?;
            let [words, flags, ..] = rest.to_ne_bytes();
            (u32::from(words >> 4) * 4, flags, u32::from_be(sequence))
        } else {
            (DATAGRAM_HEADER_BYTES, 0, 0)
        };
        let payload = context.len().saturating_sub(transport + header);
        Some(Self { payload, has_options, is_ipv4, tcp_flags, sequence, transport, reserved: 0 })
    }

    /// How much of a TCP payload lies at or past `next`. The rest has been sent before.
    #[inline(always)]
    pub fn payload_from(&self, next: u32) -> u32 {
        let ahead = self.sequence.wrapping_add(self.payload).wrapping_sub(next) as i32;
        if self.tcp_flags & SYN == 0 { self.payload.min(ahead.max(0) as u32) } else { self.payload }
    }

    #[inline(always)]
    pub fn body(&self, context: &SkBuffContext) -> Span {
        Span { at: context.len().wrapping_sub(self.payload), end: context.len() }
    }

    /// The part of a TCP payload from the sequence number `next` on, which moves past it. The SYN
    /// sets it. `None` if bytes are missing before this packet, or if one of its own is urgent: the
    /// receiver would take that out of the stream.
    #[inline(always)]
    pub fn unread(&self, context: &SkBuffContext, next: &mut u32) -> Option<Span> {
        let is_syn = self.tcp_flags & SYN != 0;
        let first = self.sequence.wrapping_add(is_syn.into());
        if is_syn && *next == 0 {
            *next = first;
        }
        let (read, body) = (next.wrapping_sub(first), self.body(context));
        if self.payload != 0 && ((read as i32) < 0 || self.tcp_flags & URG != 0) {
            return None;
        }
        let read = read.min(self.payload);
        *next = next.wrapping_add(self.payload - read);
        Some(Span { at: body.at + read, ..body })
    }

    /// Where a packet that goes this way is sent to, or one that comes this way is from, as it is
    /// on the wire. So the opposite direction gives the run's own end.
    #[inline(always)]
    pub fn remote(
        &self,
        context: &SkBuffContext,
        direction: Direction,
        protocol: Protocol,
    ) -> Option<Destination> {
        // In each header the source comes right before the destination.
        let second = usize::from(direction == Direction::Out);
        let address = if self.is_ipv4 {
            Key::ipv4(u32::from_be(context.load(12 + 4 * second).ok()?))
        } else {
            let [high, low]: [u64; 2] = context.load(8 + 16 * second).ok()?;
            Key { high: u64::from_be(high), low: u64::from_be(low) }
        };
        let port = u16::from_be(context.load(self.transport as usize + 2 * second).ok()?);
        Some(Destination::new(address, port, protocol))
    }

    #[inline(always)]
    pub fn opens_connection(&self) -> bool {
        self.tcp_flags & (SYN | ACK) == SYN
    }

    #[inline(always)]
    pub fn is_last(&self) -> bool {
        self.tcp_flags & FIN != 0
    }

    #[inline(always)]
    pub fn is_bare_reset(&self) -> bool {
        self.tcp_flags & RST != 0 && self.payload == 0 && !self.has_options
    }
}

#[inline(always)]
fn is_transport(next_header: u8) -> bool {
    matches!(next_header.into(), IPPROTO_TCP | IPPROTO_UDP | IPPROTO_ICMP | IPPROTO_ICMPV6)
}
