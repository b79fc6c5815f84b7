//! Runs a policy's automata over a path or a command line, to its last byte.

use core::ops::ControlFlow::{self, Break, Continue};

use firewall_common::tables::{Automata, Automaton, DEAD, Image, PAGE_SIZE, RULE_WORDS, RuleSet};

use crate::bpf::{self, Space};
use crate::maps::Tables;

const CHUNK_BYTES: usize = 256;

#[repr(C)]
pub struct Scan {
    /// In: the rules that matter. An automaton for none of them is not run.
    pub wanted: RuleSet,
    /// Out: gains the rules that match.
    pub found: RuleSet,
    /// Out: set if the text or the tables could not be read. Never cleared here.
    pub failed: u32,
    in_user_space: u32,
    address: u64,
    len: u64,
    accepted: u64,
    state: u32,
    chunk: [u8; CHUNK_BYTES],
}

impl Scan {
    #[inline(always)]
    pub fn run(&mut self, tables: Tables, automata: &Automata, space: Space, text: (u64, u64)) {
        self.in_user_space = (space == Space::User).into();
        (self.address, self.len) = text;
        self.run_all(tables, automata);
    }

    #[inline(never)]
    fn run_all(&mut self, tables: Tables, automata: &Automata) {
        bpf::repeat(automata.len, move |index| {
            let automaton = tables.element(automata.first, index);
            let done = automaton.and_then(|automaton| self.run_one(tables, automaton));
            self.go_on_if(done)
        });
    }

    #[inline(always)]
    fn run_one(&mut self, tables: Tables, automaton: &Automaton) -> Option<()> {
        let word = || bpf::opaque(automaton.word.into()) as usize % RULE_WORDS;
        if self.wanted[word()] & automaton.rules == 0 {
            return Some(());
        }
        let classes: &[u8; PAGE_SIZE] = tables.record(automaton.classes)?;
        self.state = automaton.start;
        self.accepted = 0;
        // The kernel accepts 6 MiB of arguments, and `bpf_loop` 8 Mi rounds.
        let scan = &mut *self;
        bpf::repeat(scan.len as u32, move |index| {
            let done = scan.feed(tables, classes, index);
            if scan.state == DEAD { Break(()) } else { scan.go_on_if(done) }
        });
        self.found[word()] |= self.accepted | tables.accepted_at_end(self.state)?;
        Some(())
    }

    #[inline(always)]
    fn feed(&mut self, tables: Tables, classes: &[u8; PAGE_SIZE], index: u32) -> Option<()> {
        let within = bpf::opaque(index.into()) as usize % CHUNK_BYTES;
        if within == 0 {
            let space = if self.in_user_space == 0 { Space::Kernel } else { Space::User };
            let (from, left) = (self.address + u64::from(index), self.len - u64::from(index));
            bpf::copy::<CHUNK_BYTES, _>(&mut self.chunk, 0, space, from, left).then_some(())?;
        }
        self.state = tables.step(self.state, classes[usize::from(self.chunk[within])])?;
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
