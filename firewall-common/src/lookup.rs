//! From a destination and a name to a rule, in the tables of [`crate::tables`].

use bytemuck::{Pod, Zeroable};

use crate::assert_size;
use crate::destination::{Destination, Key};
use crate::name::{Name, within};
use crate::state::SKILL_SLOTS;
use crate::tables::{Binding, Image, PAGE_SIZE, RULE_WORDS, Ranges, Rule, RuleSet, lowest};
use crate::verdict::RuleVerdict;

/// How many bytes of a label one edge of the trie holds.
pub const EDGE_BYTES: usize = 12;
/// How many names one address can have, from answers and again from the hosts file.
pub const NAMES_PER_ADDRESS: u32 = 8;

/// How this machine resolves names. It follows the bindings.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Resolution {
    /// Exact keys, whose values are 1.
    pub resolvers: Ranges,
    /// Exact keys, each with the offset of an array of [`Name`] that an empty one ends.
    pub hosts: Ranges,
    /// How long a learned address outlasts its time to live, in nanoseconds.
    pub grace: u64,
}
assert_size!(Resolution, 32);

impl Resolution {
    pub const OFFSET: u32 = (SKILL_SLOTS * PAGE_SIZE) as u32;
}

/// Where one policy's tables for names are. Each `u32` but the counts is an offset into the image.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Names {
    /// The edges of a trie over names that are read backwards: exact keys, as [`edge`] makes them,
    /// each with the offset of a [`Node`]. The root is node 0.
    pub edges: Ranges,
    /// For each address, the rules whose `except` does not hold it. Empty if no rule has a name.
    pub unexcepted: Ranges,
    /// The [`Facts`] of a name that the trie lacks, and of no name.
    pub unlisted: u32,
    /// The [`Facts`] of a name that cannot be read.
    pub hidden: u32,
    /// The [`RuleSet`] of the rules that have a name.
    pub named: u32,
    /// The [`RuleSet`] of the rules that hold for any destination.
    pub wide: u32,
    /// An array with the offset of each [`RuleSet`] that some protocol and port satisfies.
    pub services: u32,
    pub service_count: u32,
}
assert_size!(Names, 48);

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Node {
    /// The [`Facts`] of the name that ends here.
    pub exact: u32,
    /// The [`Facts`] of the names below it that have no node.
    pub below: u32,
    pub is_search_domain: u32,
    pub reserved: u32,
}
assert_size!(Node, 16);

/// The [`RuleSet`]s whose `to` and whose `except` hold a name.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct Facts {
    pub to: u32,
    pub except: u32,
    /// The same for a question, where a search domain may have been added to the name.
    pub asked_to: u32,
    pub asked_except: u32,
    /// Set if the policy's `lookups` hold the question.
    pub is_lookup: u32,
    pub reserved: [u32; 3],
}
assert_size!(Facts, 32);

/// `bytes` has the last [`EDGE_BYTES`] or fewer that were read, in its low end.
#[inline(always)]
pub const fn edge(node: u32, bytes: Key) -> Key {
    Key { high: (node as u64) << 32 | bytes.high, low: bytes.low }
}

/// The search for a name's facts, one byte a step. It compares the text itself, so no name can be
/// made to pass for another.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Walk {
    bytes: Key,
    filled: u32,
    node: u32,
    left: u32,
    stem_len: u32,
    /// The result: the offset of a [`Facts`].
    pub facts: u32,
    /// Set if the name is a stem of the length that was given, and then a search domain.
    pub is_searched: u32,
}

impl Walk {
    #[inline(always)]
    pub const fn new(names: &Names, name: &Name, stem_len: u32) -> Self {
        let (bytes, left, facts) = (Key { high: 0, low: 0 }, name.len(), names.unlisted);
        Self { bytes, filled: 0, node: 0, left, stem_len, facts, is_searched: 0 }
    }

    /// Tells whether there is a further step.
    #[inline(always)]
    pub fn step<I: Image + ?Sized>(
        &mut self,
        image: &I,
        names: &Names,
        name: &Name,
    ) -> Option<bool> {
        // The first label gets a dot too, so that every whole label ends in one.
        let left = self.left;
        let byte = if left == 0 { b'.' } else { name.byte(left - 1) };
        let Key { high, low } = self.bytes;
        self.bytes = Key { high: high << 8 | low >> 56, low: low << 8 | u64::from(byte) };
        (self.filled, self.left) = (self.filled + 1, left.wrapping_sub(1));
        if byte != b'.' && self.filled < EDGE_BYTES as u32 {
            return Some(true);
        }
        self.node = image.find(&names.edges, edge(self.node, self.bytes))?;
        (self.bytes, self.filled) = (Key { high: 0, low: 0 }, 0);
        if self.node == 0 || byte != b'.' {
            return Some(self.node != 0);
        }
        let node: &Node = image.get(self.node)?;
        self.facts = if self.left == u32::MAX { node.exact } else { node.below };
        if self.left == self.stem_len {
            self.is_searched = node.is_search_domain;
        }
        Some(self.left != u32::MAX)
    }
}

/// What a destination satisfies without a name, as offsets of [`RuleSet`]s.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Place {
    addresses: u32,
    services: u32,
    unexcepted: u32,
    is_local: u32,
}

/// Rules are given by their offsets, so the lower of two runs first.
pub trait Lookup: Image {
    #[inline(always)]
    fn is_resolver(&self, address: Key) -> Option<bool> {
        Some(self.find(&self.get::<Resolution>(Resolution::OFFSET)?.resolvers, address)? != 0)
    }

    #[inline(always)]
    fn locate(&self, binding: &Binding, to: &Destination, place: &mut Place) -> Option<()> {
        place.addresses = self.search(&binding.policy.addresses, to.address)?;
        place.services =
            self.search(&binding.policy.services, Key::service(to.protocol, to.port))?;
        if binding.has_names() {
            place.unexcepted = self.search(&binding.names.unexcepted, to.address)?;
            place.is_local = to.address.is_local().into();
        }
        Some(())
    }

    #[inline(always)]
    fn rule_by_address(&self, binding: &Binding, place: &Place) -> Option<u32> {
        let addresses: &RuleSet = self.get(place.addresses)?;
        let services: &RuleSet = self.get(place.services)?;
        Some(binding.policy.first(|n| binding.rules[n] & addresses[n] & services[n]))
    }

    /// For a binding that has names. At a local address, a name can only work against a run.
    #[inline(always)]
    fn rule_by_name(&self, binding: &Binding, place: &Place, facts: u32) -> Option<u32> {
        let (facts, set) = (self.get::<Facts>(facts)?, |offset| self.get::<RuleSet>(offset));
        let (to, except) = (set(facts.to)?, set(facts.except)?);
        let (addresses, unexcepted) = (set(place.addresses)?, set(place.unexcepted)?);
        let (services, restrictive) = (set(place.services)?, set(binding.policy.restrictive)?);
        let local = Self::opaque(place.is_local.into()).wrapping_neg();
        Some(binding.policy.first(|n| {
            let by_name = to[n] & unexcepted[n] & (restrictive[n] | !local);
            let excepted = except[n] & !(restrictive[n] & local);
            binding.rules[n] & services[n] & (addresses[n] | by_name) & !excepted
        }))
    }

    /// Whether a rule with a name runs no later than `rule`, so that a name can change the verdict.
    #[inline(always)]
    fn names_matter(&self, binding: &Binding, place: &Place, rule: u32) -> Option<bool> {
        let named: &RuleSet = self.get(binding.names.named)?;
        let services: &RuleSet = self.get(place.services)?;
        let first = binding.policy.first(|n| binding.rules[n] & named[n] & services[n]);
        Some(first <= rule && first != binding.policy.fallback)
    }

    /// What one kind of service says to a question: 0 if the name could pass, else a number whose
    /// low half is the rule that stops it. The lowest over all kinds stands.
    #[inline(always)]
    fn rank_question(&self, binding: &Binding, facts: u32, service: u32) -> Option<u64> {
        let (facts, set) = (self.get::<Facts>(facts)?, |offset| self.get::<RuleSet>(offset));
        let (to, except) = (set(facts.asked_to)?, set(facts.asked_except)?);
        let (wide, services) =
            (set(binding.names.wide)?, set(*self.element(binding.names.services, service)?)?);
        let (rule, is_named) =
            match lowest(|n| binding.rules[n] & services[n] & (to[n] | wide[n]) & !except[n]) {
                Some(index) => (
                    binding.policy.rule(index),
                    to[within::<RULE_WORDS>(index / 64)] >> (index % 64) & 1 != 0,
                ),
                None => (binding.policy.fallback, false),
            };
        let verdict = RuleVerdict::from_byte(self.get::<Rule>(rule)?.verdict);
        let is_held = verdict == RuleVerdict::PendingApproval;
        let passes =
            !verdict.is_restrictive() || if is_named { is_held } else { facts.is_lookup != 0 };
        Some(if passes { 0 } else { u64::from(!is_held) << 32 | u64::from(rule) })
    }
}

impl<I: Image + ?Sized> Lookup for I {}
