//! Cuts the key space where any rule's set starts or ends, so that one search finds them all.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use bytemuck::Zeroable;
use firewall_common::destination::Key;
use firewall_common::tables::{Ranges, RuleSet, SEARCH_STEPS};
use firewall_common::verdict::Stage;

use super::image::Builder;
use crate::address::{AddressSet, SERVICES};
use crate::diagnostic::Diagnostic;
use crate::limits;
use crate::model::Rule;

// An entry has two edges, and a wide IPv6 block is split in two.
const _: () = assert!(4 * limits::ADDRESSES + 4 * limits::RULES_PER_POLICY < 1 << SEARCH_STEPS);

/// Also returns the table's entries.
pub fn compile(
    builder: &mut Builder,
    rules: &[Rule],
    keys_of: fn(&Rule) -> &AddressSet,
) -> Result<(Ranges, Vec<Key>, Vec<u32>), Diagnostic> {
    // A rule's ranges do not touch, so each of its edges flips its bit.
    let mut edges = Vec::new();
    for (index, rule) in rules.iter().enumerate().filter(|(_, it)| it.applies_to(Stage::Egress)) {
        for &(first, last) in keys_of(rule).ranges() {
            edges.push((first, index));
            edges.extend(last.checked_add(1).map(|after| (after, index)));
        }
    }
    edges.sort();

    let mut set = RuleSet::zeroed();
    let (mut keys, mut sets) = (Vec::new(), Vec::new());
    if edges.first().is_none_or(|&(key, _)| key != 0) {
        keys.push(Key::zeroed());
        sets.push(builder.intern(set));
    }
    for same_key in edges.chunk_by(|a, b| a.0 == b.0) {
        for &(_, index) in same_key {
            set[index / 64] ^= 1 << (index % 64);
        }
        let (key, index) = same_key[0];
        keys.push(Key::from(key));
        sets.push(builder.intern(set));
        builder.check_size(&rules[index].place)?;
    }
    Ok((lay_out(builder, &keys, &sets), keys, sets))
}

/// A table of other values than rule sets. Key 0 has the value 0 unless it is given one.
pub fn of_values(builder: &mut Builder, mut entries: BTreeMap<u128, u32>) -> Ranges {
    entries.entry(0).or_insert(0);
    let (keys, values): (Vec<_>, Vec<_>) =
        entries.into_iter().map(|(key, value)| (Key::from(key), value)).unzip();
    lay_out(builder, &keys, &values)
}

/// For each port, whether it is one of these.
pub fn of_ports(builder: &mut Builder, ports: &[RangeInclusive<u16>]) -> Ranges {
    let set = AddressSet::of_keys(
        ports.iter().map(|it| Key::service(0, *it.start())..=Key::service(0, *it.end())),
    );
    of_values(
        builder,
        set.ranges().iter().flat_map(|&(first, last)| [(first, 1), (last + 1, 0)]).collect(),
    )
}

/// The distinct sets of a table of services, for those that can be used.
pub fn usable_services(keys: &[Key], sets: &[u32]) -> Vec<u32> {
    let holding = |key: u128| keys.partition_point(|&start| u128::from(start) <= key) - 1;
    let usable =
        SERVICES.iter().flat_map(|range| &sets[holding(*range.start())..=holding(*range.end())]);
    usable.copied().collect::<BTreeSet<_>>().into_iter().collect()
}

fn lay_out(builder: &mut Builder, keys: &[Key], values: &[u32]) -> Ranges {
    Ranges { keys: builder.push(keys), values: builder.push(values), len: keys.len() as u32 }
}
