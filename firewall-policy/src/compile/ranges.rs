//! Cuts the key space where any rule's set starts or ends, so that one search finds them all.

use bytemuck::Zeroable;
use firewall_common::destination::Key;
use firewall_common::tables::{Ranges, RuleSet, SEARCH_STEPS};
use firewall_common::verdict::Stage;

use super::image::Builder;
use crate::address::AddressSet;
use crate::diagnostic::Diagnostic;
use crate::limits;
use crate::model::Rule;

// An entry has two edges, and a wide IPv6 block is split in two.
const _: () = assert!(4 * limits::ADDRESSES + 4 * limits::RULES_PER_POLICY < 1 << SEARCH_STEPS);

pub fn compile(
    builder: &mut Builder,
    rules: &[Rule],
    keys_of: fn(&Rule) -> &AddressSet,
) -> Result<Ranges, Diagnostic> {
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
    Ok(Ranges { keys: builder.push(&keys), sets: builder.push(&sets), len: keys.len() as u32 })
}
