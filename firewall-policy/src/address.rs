//! Sets of addresses and of services, as ranges of the kernel's 128-bit keys.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use firewall_common::destination::Key;
use ipnet::IpNet;

use crate::host_name::NamePattern;
use crate::printable::quoted;

/// All of IPv4, in its mapped form.
const IPV4: (u128, u128) = (0xffff << 32, 0xffff_ffff_ffff);

/// `2000::/3`.
const PUBLIC_IPV6: (u128, u128) = (1 << 125, (1 << 126) - 1);

/// The keys of the protocols and ports that can be used: TCP's, UDP's and ICMP's.
pub(crate) const SERVICES: [RangeInclusive<u128>; 3] =
    [1..=0xffff, 0x1_0001..=0x1_ffff, 0x2_0000..=0x2_0000];

/// An entry of `to` or `except`.
#[derive(Clone, Debug)]
pub enum Target {
    Network(IpNet),
    Name(NamePattern),
}

/// Reads an address, a CIDR block or a host name.
pub fn parse_target(text: &str) -> Result<Target, String> {
    if let Ok(address) = text.parse::<IpAddr>() {
        return Ok(Target::Network(address.into()));
    }
    let is_numeric = |it: char| it.is_ascii_digit() || "./*- ".contains(it);
    let fault = match text.split_once('/').map(|(ip, len)| (ip.parse::<IpAddr>(), len.parse())) {
        Some((Ok(address), Ok(len))) => match IpNet::new(address, len) {
            Ok(network) if network == network.trunc() => return Ok(Target::Network(network)),
            Ok(network) => format!(
                "has host bits set; write {} for the network or {address} for the host",
                network.trunc()
            ),
            Err(_) => "is not a valid CIDR block: the prefix is longer than the address".to_owned(),
        },
        None if text == "*" => "is no destination; for any, leave the key out".to_owned(),
        None | Some((Err(_), _))
            if !text.chars().all(is_numeric) && text.matches(':').count() < 2 =>
        {
            return NamePattern::parse(text).map(Target::Name);
        }
        _ => "is not a valid address or CIDR block, such as 192.0.2.7 or 2001:db8::/32".to_owned(),
    };
    Err(format!("{} {fault}", quoted(text)))
}

/// Reads a port, or a range such as `8000-8100`.
pub fn parse_ports(text: &str) -> Result<RangeInclusive<u16>, String> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (first.trim().parse(), last.trim().parse()) {
        (Ok(first @ 1..), Ok(last)) if first <= last => Ok(first..=last),
        (Ok(1..), Ok(_)) => Err(format!("the port range {} ends before it starts", quoted(text))),
        _ => Err(format!("{} is not a port from 1 to 65535, or a range of them", quoted(text))),
    }
}

/// Sorted ranges that neither overlap nor touch.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct AddressSet(Vec<(u128, u128)>);

impl AddressSet {
    pub(crate) fn everything() -> Self {
        Self(vec![(0, u128::MAX)])
    }

    /// Whether it holds all of IPv4, and whether it holds all of public IPv6.
    pub(crate) fn whole_families(&self) -> [bool; 2] {
        [IPV4, PUBLIC_IPV6].map(|(first, last)| self.holds(first, last))
    }

    /// An IPv6 block that is wider than the mapped range, such as `::/0`, holds no IPv4 address.
    pub(crate) fn of_networks(networks: impl IntoIterator<Item = IpNet>) -> Self {
        let key = |address: IpAddr| u128::from(Key::from(address));
        let mut ranges = Vec::new();
        for network in networks {
            let (first, last) = (key(network.network()), key(network.broadcast()));
            if first < IPV4.0 && IPV4.1 <= last {
                ranges.push((first, IPV4.0 - 1));
                ranges.extend((IPV4.1 < last).then_some((IPV4.1 + 1, last)));
            } else {
                ranges.push((first, last));
            }
        }
        Self::of_ranges(ranges)
    }

    pub(crate) fn of_keys(ranges: impl IntoIterator<Item = RangeInclusive<Key>>) -> Self {
        Self::of_ranges(
            ranges.into_iter().map(|r| ((*r.start()).into(), (*r.end()).into())).collect(),
        )
    }

    fn of_ranges(mut ranges: Vec<(u128, u128)>) -> Self {
        ranges.sort_unstable();
        ranges.dedup_by(|next, kept| {
            let joins = next.0 <= kept.1.saturating_add(1);
            if joins {
                kept.1 = kept.1.max(next.1);
            }
            joins
        });
        ranges.shrink_to_fit();
        Self(ranges)
    }

    pub(crate) fn without(self, other: &Self) -> Self {
        let mut kept = Vec::with_capacity(self.0.len());
        for (first, last) in self.0 {
            let holes = &other.0[other.0.partition_point(|hole| hole.1 < first)..];
            let mut next = Some(first);
            for hole in holes.iter().take_while(|hole| hole.0 <= last) {
                kept.extend(next.filter(|&next| next < hole.0).map(|next| (next, hole.0 - 1)));
                next = hole.1.checked_add(1);
            }
            kept.extend(next.filter(|&next| next <= last).map(|next| (next, last)));
        }
        Self(kept)
    }

    pub(crate) fn contains(&self, key: Key) -> bool {
        self.holds(key.into(), key.into())
    }

    pub(crate) fn covers(&self, other: &Self) -> bool {
        other.0.iter().all(|&(first, last)| self.holds(first, last))
    }

    fn holds(&self, first: u128, last: u128) -> bool {
        let index = self.0.partition_point(|range| range.1 < first);
        self.0.get(index).is_some_and(|range| range.0 <= first && last <= range.1)
    }

    pub(crate) fn ranges(&self) -> &[(u128, u128)] {
        &self.0
    }
}
