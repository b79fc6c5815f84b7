//! The names of an address: those that a run has had answers for, and those in the hosts file.
//!
//! They are evidence, not permission. Each use asks the live policy about the name, so a reload
//! has nothing to revoke.

use core::ops::ControlFlow::{self, Break, Continue};

use aya_ebpf::bindings::{BPF_EXIST, BPF_NOEXIST};
use firewall_common::destination::Key;
use firewall_common::lookup::{NAMES_PER_ADDRESS, Resolution};
use firewall_common::name::Name;
use firewall_common::protocol::answer::Answer;
use firewall_common::state::{BUCKETS, Learned, Slot};
use firewall_common::tables::{Image, Rule};

use super::case::Case;
use super::judge::is_restrictive;
use super::rules::{self, View, walk_own};
use crate::bpf::{self, Atomic, verified_once};
use crate::maps::{GLOBALS, LAUNCHES, LEARNED};
use crate::run::Run;

const EEXIST: i32 = 17;
const SECOND: u64 = 1_000_000_000;
const MAX_TTL: u32 = 7 * 24 * 3600;

/// Which of an address's names a flow goes by.
#[derive(Clone, Copy, PartialEq)]
pub enum Wanted {
    /// The newest that passes, and at no cost if one does: the greeting is still to come.
    Hopeful,
    /// That of the earliest rule, where nothing will tell them apart.
    Strictest,
    /// The one that the greeting claims, with or without a search domain.
    Claimed,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Age {
    Fresh,
    /// For a flow that is open, which expiry must not cut.
    Any,
}

#[repr(C)]
pub struct Shelf {
    slot: Slot,
    entry: Learned,
    /// The score of the best name, or the age of the oldest entry.
    best: u64,
    /// What expired before this does not count.
    since: u64,
    /// The way with the oldest entry, or the offset of the next name from the hosts file.
    mark: u32,
    wanted: u8,
    differs: u8,
    is_undeclared: u8,
}

#[inline(always)]
fn first_slot(memory: u64, address: Key) -> Slot {
    let hash = (address.high.rotate_left(29) ^ address.low).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    Slot { memory, bucket: (hash >> 40) as u32 % BUCKETS, way: 0 }
}

verified_once! {
    /// Stores the address that `answer` has just read.
    pub fn learn(case: &mut Case, answer: &mut Answer) -> u32 {
        let Some(case) = case.in_map() else { return 0 };
        let Some(launch) = LAUNCHES.get_ptr(case.event.header.actor.cgroup) else { return 0 };
        let (shelf, now) = (&mut case.shelf, bpf::now());
        let entry = &mut shelf.entry;
        (entry.address, entry.hash) = (answer.address.or_loopback(), answer.name_hash());
        (entry.heard, entry.expires) = (now, now + u64::from(answer.ttl.min(MAX_TTL)) * SECOND);
        bpf::assign(&mut entry.name, &answer.name);
        // SAFETY: a hash map's value stays allocated while the program runs.
        shelf.slot = first_slot(unsafe { (*launch).memory }, entry.address);
        (shelf.best, shelf.mark) = (u64::MAX, 0);
        bpf::repeat(NAMES_PER_ADDRESS, |way| shelf.try_way(way));
        if shelf.mark != u32::MAX {
            shelf.slot.way = shelf.mark;
            count(LEARNED.insert(&shelf.slot, &shelf.entry, BPF_EXIST.into()).is_ok());
        }
        0
    }
}

impl Shelf {
    #[inline(always)]
    fn try_way(&mut self, way: u32) -> ControlFlow<()> {
        self.slot.way = way;
        // SAFETY: as in `learn`. Only its times are written in place.
        match LEARNED.get_ptr_mut(&self.slot).map(|old| unsafe { &mut *old }) {
            Some(old) if old.address.is(self.entry.address) && old.hash == self.entry.hash => {
                (old.heard, old.expires) = (self.entry.heard, old.expires.max(self.entry.expires));
            }
            Some(old) => {
                if old.heard < self.best {
                    (self.best, self.mark) = (old.heard, way);
                }
                return Continue(());
            }
            None => match LEARNED.insert(&self.slot, &self.entry, BPF_NOEXIST.into()) {
                Err(error) if error == -EEXIST => return Continue(()),
                stored => count(stored.is_ok()),
            },
        }
        self.mark = u32::MAX;
        Break(())
    }
}

#[inline(always)]
fn count(is_stored: bool) {
    let Some(globals) = GLOBALS.get_ptr_mut(0) else { return };
    // SAFETY: both are words of a map value.
    unsafe {
        Atomic::new(&raw mut (*globals).addresses_learned).add(is_stored.into());
        Atomic::new(&raw mut (*globals).addresses_dropped).add((!is_stored).into());
    }
}

/// Sets the name of `case` to one of its address's, and tells whether there is one.
#[inline(always)]
pub fn choose(case: &mut Case, wanted: Wanted, age: Age) -> bool {
    (case.shelf.wanted, case.shelf.since) = (wanted as u8, (age == Age::Fresh).into());
    choose_name(case) != 0
}

verified_once! {
    fn choose_name(case: &mut Case) -> u32 {
        let Some(case) = case.in_map() else { return 0 };
        case.shelf.best = 0;
        if let Some(run) = Run::find(case.event.header.actor.cgroup) {
            look_through(case, &run);
        }
        (case.shelf.best != 0).into()
    }
}

#[inline(always)]
fn look_through(case: &mut Case, run: &Run) -> Option<()> {
    let resolution: &Resolution = run.tables.record(Resolution::OFFSET)?;
    let (shelf, address) = (&mut case.shelf, case.event.to.address);
    shelf.slot = first_slot(run.launch().memory, address);
    shelf.mark = run.tables.find(&resolution.hosts, address)?;
    if bpf::load(&shelf.mark) == 0 {
        LEARNED.get_ptr(&shelf.slot)?;
    }
    shelf.since *= bpf::now().saturating_sub(resolution.grace);
    bpf::repeat(2 * NAMES_PER_ADDRESS + 1, |_| match next_candidate(case, run) {
        None => Break(()),
        Some(is_candidate) => {
            if is_candidate
                && let Some(score) = score(case, run).filter(|&score| score > case.shelf.best)
            {
                case.shelf.best = score;
                bpf::assign(&mut case.name, &case.shelf.entry.name);
            }
            Continue(())
        }
    });
    Some(())
}

/// Copies the next entry to the shelf, and tells whether it counts. `None` after the last.
#[inline(always)]
fn next_candidate(case: &mut Case, run: &Run) -> Option<bool> {
    let shelf = &mut case.shelf;
    if let Some(learned) = LEARNED.get_ptr(&shelf.slot) {
        shelf.slot.way += 1;
        // SAFETY: as in `learn`.
        bpf::assign(&mut shelf.entry, unsafe { &*learned });
        return Some(
            shelf.entry.address.is(case.event.to.address) && shelf.entry.expires >= shelf.since,
        );
    }
    let listed: &Name = run.tables.record(Some(shelf.mark).filter(|&offset| offset != 0)?)?;
    (shelf.mark, shelf.entry.heard) = (shelf.mark + size_of::<Name>() as u32, 0);
    bpf::assign(&mut shelf.entry.name, listed);
    (!listed.is_empty()).then_some(true)
}

#[inline(always)]
fn look_at_name(case: &mut Case, run: &Run, narrowing: u32) -> Option<()> {
    case.view = View::of(run, narrowing);
    walk_own!(case, shelf.entry.name);
    (rules::locate(case) != 0).then_some(())
}

/// The higher the better; 0 will not do.
#[inline(always)]
fn score(case: &mut Case, run: &Run) -> Option<u64> {
    // Another skill may have brought the name in, through the hosts file or an enclosing run.
    case.shelf.is_undeclared = 0;
    if run.narrowing() != 0 {
        look_at_name(case, run, run.narrowing())?;
        case.shelf.is_undeclared = is_restrictive(run, rules::first_rule(case))?.into();
    }
    look_at_name(case, run, 0)?;
    let shelf = &mut case.shelf;
    if shelf.wanted == Wanted::Claimed as u8 {
        let is_whole = shelf.entry.name.len() == case.claimed.len();
        shelf.differs = (!is_whole && case.walk.is_searched == 0).into();
        let claimed = &case.claimed;
        bpf::repeat(claimed.len(), |index| {
            shelf.differs |= shelf.entry.name.byte(index) ^ claimed.byte(index);
            Continue(())
        });
        return Some((shelf.differs == 0).into());
    }
    let (rule, shelf) = (rules::first_rule(case), &case.shelf);
    let newness = shelf.entry.heard | 2;
    let (is_strictest, stops) =
        (shelf.wanted == Wanted::Strictest as u8, is_restrictive(run, rule)?);
    Some(if shelf.is_undeclared != 0 && !(is_strictest && stops) {
        1
    } else if is_strictest {
        u64::from(!rule) << 32 | newness >> 28 & 0xffff_ffff
    } else {
        u64::from(!stops) << 63
            | u64::from(run.tables.record::<Rule>(rule)?.is_plain()) << 62
            | newness
    })
}
