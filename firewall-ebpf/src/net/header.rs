//! What the packet hooks need from a packet's headers.

use aya_ebpf::programs::SkBuffContext;
use firewall_common::destination::{Destination, Key, Protocol};

use super::{IPPROTO_ICMP, IPPROTO_ICMPV6, IPPROTO_TCP, IPPROTO_UDP};

const IPV4_BYTES: u32 = 20;
const IPV6_BYTES: u32 = 40;
const HOP_BY_HOP: u8 = 0;
const DATAGRAM_HEADER_BYTES: u32 = 8;
const SYN: u8 = 0x02;
const RST: u8 = 0x04;
const ACK: u8 = 0x10;

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    Out,
    In,
}

#[derive(Clone, Copy)]
pub struct Packet {
    pub payload: u32,
    /// Whether it has IP options or extension headers, which can route it past its destination.
    pub has_options: bool,
    is_ipv4: bool,
    tcp_flags: u8,
    sequence: u32,
    transport: u32,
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
        Some(Self { payload, has_options, is_ipv4, tcp_flags, sequence, transport })
    }

    /// How much of a TCP payload lies at or past `next`. The rest has been sent before.
    #[inline(always)]
    pub fn payload_from(&self, next: u32) -> u32 {
        let ahead = self.sequence.wrapping_add(self.payload).wrapping_sub(next) as i32;
        if self.tcp_flags & SYN == 0 { self.payload.min(ahead.max(0) as u32) } else { self.payload }
    }

    /// The far end, as it is on the wire.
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
    pub fn is_bare_reset(&self) -> bool {
        self.tcp_flags & RST != 0 && self.payload == 0 && !self.has_options
    }
}

#[inline(always)]
fn is_transport(next_header: u8) -> bool {
    matches!(next_header.into(), IPPROTO_TCP | IPPROTO_UDP | IPPROTO_ICMP | IPPROTO_ICMPV6)
}
