//! Runs a policy's automata over a path or a command line, to its last byte.

use core::ops::ControlFlow::{self, Break, Continue};

use firewall_common::tables::{Automata, Automaton, DEAD, Image, PAGE_SIZE, RULE_WORDS, RuleSet};

use super::memo::{Memo, STRIDE};
use crate::bpf::{self, Space, verified_once};
use crate::maps::Tables;

const CHUNK_BYTES: usize = 1024;
/// Below this, clearing the memo would cost more than it saves.
const LONG_TEXT_BYTES: u64 = 256;

#[repr(C)]
pub struct Scan {
    /// In: the rules that matter. An automaton for none of them is not run.
    pub wanted: RuleSet,
    /// Out: gains the rules that match.
    pub found: RuleSet,
    /// Out: set if the text or the tables could not be read. Never cleared here.
    pub failed: u32,
    in_user_space: u32,
    image: u64,
    automata: Automata,
    address: u64,
    len: u64,
    accepted: u64,
    state: u32,
    /// The index of the next byte, and of the first one that is not in `chunk`.
    at: u32,
    copied: u32,
    /// What lies past a whole chunk is never read, but the verifier cannot tell.
    chunk: [u8; CHUNK_BYTES + STRIDE],
}

verified_once! {
    /// Gives 0 if the tables are gone.
    fn run_automata(scan: &mut Scan) -> u32 {
        let Some(tables) = Tables::with_id(scan.image) else { return 0 };
        bpf::repeat(scan.automata.len, move |index| {
            let automaton = tables.element(scan.automata.first, index);
            let done = automaton.and_then(|automaton| scan.run_one(tables, automaton));
            scan.go_on_if(done)
        });
        1
    }
}

impl Scan {
    #[inline(always)]
    pub fn run(&mut self, tables: Tables, automata: &Automata, space: Space, text: (u64, u64)) {
        self.in_user_space = (space == Space::User).into();
        (self.address, self.len) = text;
        (self.image, self.automata) = (tables.id(), *automata);
        if run_automata(self) == 0 {
            self.failed = 1;
        }
    }

    #[inline(always)]
    fn run_one(&mut self, tables: Tables, automaton: &Automaton) -> Option<()> {
        let word = || bpf::opaque(automaton.word.into()) as usize % RULE_WORDS;
        if self.wanted[word()] & automaton.rules == 0 {
            return Some(());
        }
        let classes: &[u8; PAGE_SIZE] = tables.record(automaton.classes)?;
        (self.state, self.accepted, self.at, self.copied) = (automaton.start, 0, 0, 0);
        if self.has_memo() {
            Memo::of_this_cpu()?.clear();
        }
        // The kernel accepts 6 MiB of arguments, and `bpf_loop` 8 Mi rounds.
        let scan = &mut *self;
        bpf::repeat(scan.len as u32, move |_| {
            let done = scan.feed(tables, classes);
            let is_over = scan.state == DEAD || u64::from(scan.at) == scan.len;
            if is_over && done.is_some() { Break(()) } else { scan.go_on_if(done) }
        });
        self.found[word()] |= self.accepted | tables.accepted_at_end(self.state)?;
        Some(())
    }

    #[inline(always)]
    fn has_memo(&self) -> bool {
        self.in_user_space != 0 && self.len >= LONG_TEXT_BYTES
    }

    #[inline(always)]
    fn within(&self) -> usize {
        bpf::opaque(self.at.into()) as usize % CHUNK_BYTES
    }

    /// Takes at least one byte. What a transition in the memo accepts was noted when it got there.
    #[inline(always)]
    fn feed(&mut self, tables: Tables, classes: &[u8; PAGE_SIZE]) -> Option<()> {
        if self.at == self.copied {
            let space = if self.in_user_space == 0 { Space::Kernel } else { Space::User };
            let (from, left) = (self.address + u64::from(self.at), self.len - u64::from(self.at));
            bpf::copy::<CHUNK_BYTES, _>(&mut self.chunk, 0, space, from, left).then_some(())?;
            self.copied += left.min(CHUNK_BYTES as u64) as u32;
        }
        if self.has_memo() && self.copied - self.at >= STRIDE as u32 {
            let text = &self.chunk[self.within()..][..STRIDE];
            let taken = Memo::of_this_cpu()?.follow(&mut self.state, classes, text);
            self.at += taken;
            if taken == STRIDE as u32 {
                return Some(());
            }
        }
        let (state, class) = (self.state, classes[usize::from(self.chunk[self.within()])]);
        (self.state, self.at) = (tables.step(state, class)?, self.at + 1);
        if self.has_memo() {
            Memo::of_this_cpu()?.note(state, class, self.state);
        }
        self.accepted |= tables.accepted(self.state)?;
        Some(())
    }

    #[inline(always)]
    fn go_on_if(&mut self, done: Option<()>) -> ControlFlow<()> {
        if done.is_none() {
            self.failed = 1;
            return Break(());
        }
        Continue(())
    }
}
