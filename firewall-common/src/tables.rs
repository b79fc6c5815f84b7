//! One generation of compiled policy: an immutable image that the kernel reads page by page.
//!
//! The image starts with one [`Binding`] for each skill slot, the
//! [`Resolution`](crate::lookup::Resolution), and the bindings of manifests. All else is reached from
//! there, by byte offsets.
//! Each condition of a rule (address, service, path, arguments, skill) has a lookup
//! that yields the [`RuleSet`] it satisfies; the lowest bit of their intersection is the first match.

use bytemuck::{Pod, Zeroable};

use crate::assert_size;
use crate::destination::Key;
use crate::lookup::Names;
use crate::state::SKILL_SLOTS;
use crate::verdict::RuleVerdict;

pub const PAGE_SIZE: usize = 256;
pub const MAX_RULES: usize = 1024;
pub const RULE_WORDS: usize = MAX_RULES / 64;
/// A range table has fewer entries than two to this power.
pub const SEARCH_STEPS: u32 = 24;

/// The value of the BPF array that holds the image.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Page(pub [u64; PAGE_SIZE / 8]);

/// Bit `n` stands for the policy's rule `n`, in the order in which rules run.
pub type RuleSet = [u64; RULE_WORDS];

/// All that judging an action of one skill starts from.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Binding {
    /// The rules whose skill condition this skill satisfies.
    pub rules: RuleSet,
    pub policy: Policy,
    pub names: Names,
    /// For each port, 1 if the skill may listen on it beyond loopback.
    pub listen: Ranges,
    /// [`BOUND`] or [`SILENT`]; 0 in a slot that no skill has, which denies.
    pub bound: u8,
    /// A [`Mode`](crate::verdict::Mode).
    pub mode: u8,
    /// For an untrusted skill, the slot that stands for its manifest in a launch without the
    /// network. The next one is for a launch with it.
    pub narrowing: u16,
}
assert_size!(Binding, PAGE_SIZE);

pub const BOUND: u8 = 1;
/// For the self-test, whose denials are not events.
pub const SILENT: u8 = 2;
/// The slots from here on are for manifests.
pub const FIRST_NARROWING: u16 = SKILL_SLOTS as u16 + 1;

impl Binding {
    #[inline(always)]
    pub const fn has_names(&self) -> bool {
        self.names.unexcepted.len != 0
    }
}

/// Where one policy's tables are. Each `u32` is an offset into the image.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Policy {
    pub addresses: Ranges,
    pub services: Ranges,
    pub paths: Automata,
    pub arguments: Automata,
    /// The [`RuleSet`] of the rules that apply to program starts.
    pub exec_rules: u32,
    /// The [`RuleSet`] of the rules with no path condition.
    pub any_path: u32,
    /// The [`RuleSet`] of the rules with no argument condition.
    pub any_arguments: u32,
    /// The [`RuleSet`] of the rules that stop what they match.
    pub restrictive: u32,
    /// An array of [`Rule`].
    pub rules: u32,
    /// The [`Rule`] that stands for `default_verdict`. One for each [`Builtin`] follows it.
    pub fallback: u32,
}
assert_size!(Policy, 64);

/// The rules that every policy has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[cfg_attr(
    feature = "serde",
    derive(serde::Serialize, serde::Deserialize),
    serde(rename_all = "snake_case")
)]
pub enum Builtin {
    /// Passes, free and unlogged, what only the skill's mode can stop.
    Pass = 1,
    /// Port 53 of an address that is no resolver.
    StrayDns = 2,
    /// Something else than a question, for port 53.
    NotDns = 3,
}

impl Policy {
    /// The offset of the first rule of a set that is given word by word, else of the default.
    #[inline(always)]
    pub fn first(&self, word: impl Fn(usize) -> u64) -> u32 {
        lowest(word).map_or(self.fallback, |index| self.rule(index))
    }

    #[inline(always)]
    pub const fn rule(&self, index: u32) -> u32 {
        self.rules.wrapping_add(index * size_of::<Rule>() as u32)
    }

    #[inline(always)]
    pub const fn builtin(&self, rule: Builtin) -> u32 {
        self.fallback.wrapping_add(rule as u32 * size_of::<Rule>() as u32)
    }
}

/// A partition of all keys: entry `n` holds from its key up to the next one. The first key is 0.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Ranges {
    /// A sorted array of [`Key`].
    pub keys: u32,
    /// For each key a `u32`: the offset of a [`RuleSet`], unless the table says otherwise.
    pub values: u32,
    pub len: u32,
}

/// An array of [`Automaton`].
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Automata {
    pub first: u32,
    pub len: u32,
}

/// A DFA for the patterns of some rules within one word of a [`RuleSet`].
///
/// A state is a row: the rules that have matched on entering it (`u64`), the rules that match if
/// the text ends there (`u64`), then the next state for each byte class (`u32`). A state is named
/// by the offset of its row, plus [`ACCEPTING`] if the first field is not empty.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Automaton {
    /// The rules of `word` that this automaton decides.
    pub rules: u64,
    pub word: u32,
    /// A page that maps each byte to its class.
    pub classes: u32,
    pub start: u32,
    pub reserved: [u32; 3],
}
assert_size!(Automaton, 32);

/// The state from which nothing more can match.
pub const DEAD: u32 = 0;
pub const ACCEPTING: u32 = 1;
pub const ROW_AT_END: u32 = 8;
pub const ROW_TRANSITIONS: u32 = 16;

/// What follows from a match. Amounts are in billionths of a cent.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Rule {
    /// Names the rule in events, across reloads.
    pub tag: u64,
    pub per_action: u64,
    pub per_megabyte: u64,
    pub cap: u64,
    /// A [`RuleVerdict`].
    pub verdict: u8,
    pub shadow: u8,
    /// Set where no policy applies and nobody observes: what passes leaves no trace.
    pub unlogged: u8,
    pub reserved: [u8; 29],
}
assert_size!(Rule, 64);

impl Rule {
    /// Whether it allows, and at no cost.
    #[inline(always)]
    pub const fn is_plain(&self) -> bool {
        self.per_action | self.per_megabyte == 0 && self.verdict == RuleVerdict::Allow as u8
    }

    /// The cost of one packet's payload, rounded up.
    #[inline(always)]
    pub const fn transfer_cost(&self, bytes: u32) -> u64 {
        const MEGABYTE: u64 = 1_000_000;
        let bytes = bytes as u64;
        // In two parts, as the plain product can overflow.
        bytes * (self.per_megabyte / MEGABYTE)
            + (bytes * (self.per_megabyte % MEGABYTE)).div_ceil(MEGABYTE)
    }
}

/// The lookups, written once for the kernel's map and for a slice in a test.
pub trait Image {
    /// The record at `offset`, which is a multiple of the record's size, a power of two. So no
    /// record straddles two pages.
    fn get<T: Pod>(&self, offset: u32) -> Option<&T>;

    #[inline(always)]
    fn element<T: Pod>(&self, first: u32, index: u32) -> Option<&T> {
        self.get(first.wrapping_add(index.wrapping_mul(size_of::<T>() as u32)))
    }

    #[inline(always)]
    fn binding(&self, slot: u32) -> Option<&Binding> {
        self.element::<Binding>(0, slot).filter(|binding| binding.bound != 0)
    }

    /// Returns `value`, and keeps the compiler from reasoning about it.
    #[inline(always)]
    fn opaque(value: u64) -> u64 {
        value
    }

    /// The entry that holds `key`.
    #[inline(always)]
    fn position(&self, ranges: &Ranges, key: Key) -> Option<u32> {
        self.bisect(ranges, key)
    }

    /// [`Self::position`], by binary search. It compares without a branch: the verifier
    /// would follow both sides of each, through every step.
    #[inline(always)]
    fn bisect(&self, ranges: &Ranges, key: Key) -> Option<u32> {
        let (mut index, mut len) = (0_u32, ranges.len);
        for _ in 0..SEARCH_STEPS {
            let half = len / 2;
            if half == 0 {
                break;
            }
            let start: &Key = self.element(ranges.keys, index.wrapping_add(half))?;
            let is_below = borrow(key.high, start.high, borrow(key.low, start.low, 0));
            index = index.wrapping_add(half & (Self::opaque(is_below) as u32).wrapping_sub(1));
            len -= half;
        }
        Some(index)
    }

    /// The value of the range that holds `key`.
    #[inline(always)]
    fn search(&self, ranges: &Ranges, key: Key) -> Option<u32> {
        self.element(ranges.values, self.position(ranges, key)?).copied()
    }

    /// The value of exactly this key, else 0.
    #[inline(always)]
    fn find(&self, ranges: &Ranges, key: Key) -> Option<u32> {
        let index = self.position(ranges, key)?;
        let is_there = self.element::<Key>(ranges.keys, index)?.is(key);
        if is_there { self.element(ranges.values, index).copied() } else { Some(0) }
    }

    /// The state after a byte of this class.
    #[inline(always)]
    fn step(&self, state: u32, class: u8) -> Option<u32> {
        self.element((state & !ACCEPTING).wrapping_add(ROW_TRANSITIONS), class.into()).copied()
    }

    /// The rules that have matched on entering `state`.
    #[inline(always)]
    fn accepted(&self, state: u32) -> Option<u64> {
        if state & ACCEPTING == 0 { Some(0) } else { self.get(state & !ACCEPTING).copied() }
    }

    /// The rules that match if the text ends in `state`.
    #[inline(always)]
    fn accepted_at_end(&self, state: u32) -> Option<u64> {
        if state == DEAD {
            return Some(0);
        }
        self.get((state & !ACCEPTING).wrapping_add(ROW_AT_END)).copied()
    }
}

/// 1 if `a - b - borrowed` is below zero, else 0.
#[inline(always)]
const fn borrow(a: u64, b: u64, borrowed: u64) -> u64 {
    (!a & b | !(a ^ b) & a.wrapping_sub(b).wrapping_sub(borrowed)) >> 63
}

/// The lowest bit of a rule set that is given word by word.
#[inline(always)]
pub fn lowest(word: impl Fn(usize) -> u64) -> Option<u32> {
    for n in 0..RULE_WORDS {
        let bits = word(n);
        if bits != 0 {
            // BPF cannot count zeros, and the compiler's stand-in for that needs a table.
            return Some(n as u32 * 64 + count_ones((bits - 1) & !bits));
        }
    }
    None
}

#[inline(always)]
const fn count_ones(bits: u64) -> u32 {
    let pairs = bits - (bits >> 1 & 0x5555_5555_5555_5555);
    let nibbles = (pairs & 0x3333_3333_3333_3333) + (pairs >> 2 & 0x3333_3333_3333_3333);
    let bytes = (nibbles + (nibbles >> 4)) & 0x0f0f_0f0f_0f0f_0f0f;
    (bytes.wrapping_mul(0x0101_0101_0101_0101) >> 56) as u32
}

impl Image for [Page] {
    fn get<T: Pod>(&self, offset: u32) -> Option<&T> {
        let bytes = bytemuck::cast_slice::<Page, u8>(self).get(offset as usize..)?;
        let aligned = (offset as usize).is_multiple_of(size_of::<T>());
        bytemuck::try_from_bytes(bytes.get(..size_of::<T>()).filter(|_| aligned)?).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lowest_finds_every_bit() {
        for bit in 0..MAX_RULES {
            let word = |n: usize| if n == bit / 64 { u64::MAX << (bit % 64) } else { 0 };
            assert_eq!(lowest(word), Some(bit as u32));
        }
        assert_eq!(lowest(|_| 0), None);
    }

    #[test]
    fn the_dearest_rate_does_not_overflow_and_the_cheapest_is_not_free() {
        let rate = |per_megabyte| Rule { per_megabyte, ..Rule::zeroed() };
        assert_eq!(rate(10_u64.pow(18)).transfer_cost(1_000_000), 10_u64.pow(18));
        assert_eq!(rate(1).transfer_cost(1), 1);
        assert_eq!(rate(2_000_000_000).transfer_cost(500_000), 1_000_000_000);
    }
}
