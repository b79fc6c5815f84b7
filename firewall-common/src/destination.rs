//! Where a connection or a datagram goes, in one form for both address families.

use core::net::{IpAddr, Ipv6Addr};

use bytemuck::{Pod, Zeroable};

use crate::{assert_size, byte_enum};

byte_enum! {
    /// The protocols that a run may speak. `icmp` is ICMPv6 too.
    Protocol else Tcp {
        Tcp = 0 "tcp",
        Udp = 1 "udp",
        Icmp = 2 "icmp",
    }
}

/// A 128-bit key of a range table. Addresses are IPv6, with IPv4 in its mapped form.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct Key {
    pub high: u64,
    pub low: u64,
}
assert_size!(Key, 16);

impl Key {
    /// The key of a protocol and port.
    #[inline(always)]
    pub const fn service(protocol: u8, port: u16) -> Self {
        Self { high: 0, low: (protocol as u64) << 16 | port as u64 }
    }

    #[inline(always)]
    pub const fn ipv4(address: u32) -> Self {
        Self { high: 0, low: 0xffff << 32 | address as u64 }
    }

    /// Linux delivers `0.0.0.0` and `::` to this host, so they are judged as loopback.
    #[inline(always)]
    pub const fn or_loopback(self) -> Self {
        if self.high == 0 && self.low == 0 {
            Self { high: 0, low: 1 }
        } else if self.high == 0 && self.low == Self::ipv4(0).low {
            Self::ipv4(0x7f00_0001)
        } else {
            self
        }
    }

    #[inline(always)]
    pub const fn is(self, other: Self) -> bool {
        (self.high ^ other.high) | (self.low ^ other.low) == 0
    }

    #[inline(always)]
    pub const fn is_loopback(self) -> bool {
        self.high == 0 && (self.low == 1 || self.low >> 24 == Self::ipv4(127 << 24).low >> 24)
    }

    /// Loopback, link-local or unspecified: what an answer must not be able to point a run at.
    #[inline(always)]
    pub const fn is_local(self) -> bool {
        if self.high != 0 {
            return self.high >> 54 == 0xfe80 >> 6;
        }
        let is_ipv4 = self.low >> 32 == 0xffff;
        self.low <= 1
            || is_ipv4 && matches!((self.low >> 16) as u16, ..0x0100 | 0x7f00..0x8000 | 0xa9fe)
    }
}

impl From<u128> for Key {
    fn from(number: u128) -> Self {
        Self { high: (number >> 64) as u64, low: number as u64 }
    }
}

impl From<Key> for u128 {
    fn from(key: Key) -> Self {
        u128::from(key.high) << 64 | u128::from(key.low)
    }
}

impl From<IpAddr> for Key {
    fn from(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(address) => Self::ipv4(address.to_bits()),
            IpAddr::V6(address) => address.to_bits().into(),
        }
    }
}

impl From<Key> for IpAddr {
    fn from(key: Key) -> Self {
        Ipv6Addr::from_bits(key.into()).to_canonical()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct Destination {
    pub address: Key,
    /// In host order; 0 for ICMP.
    pub port: u16,
    /// A [`Protocol`].
    pub protocol: u8,
    reserved: [u8; 5],
}
assert_size!(Destination, 24);

impl Destination {
    #[inline(always)]
    pub const fn new(address: Key, port: u16, protocol: Protocol) -> Self {
        Self {
            address: address.or_loopback(),
            port: if matches!(protocol, Protocol::Icmp) { 0 } else { port },
            protocol: protocol as u8,
            reserved: [0; 5],
        }
    }

    #[inline(always)]
    pub const fn is_dns(&self) -> bool {
        self.port == crate::protocol::DNS_PORT
    }

    /// Equality of address and port, without the `memcmp` that a derived one can compile to.
    #[inline(always)]
    pub const fn is(&self, other: &Self) -> bool {
        (self.address.high ^ other.address.high)
            | (self.address.low ^ other.address.low)
            | (self.port ^ other.port) as u64
            == 0
    }
}
