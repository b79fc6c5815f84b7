//! Appends records to an image, each at a multiple of its size.

use std::collections::HashMap;

use bytemuck::{Pod, Zeroable};
use firewall_common::lookup::Resolution;
use firewall_common::state::SKILL_SLOTS;
use firewall_common::tables::{Automaton, Binding, FIRST_NARROWING, PAGE_SIZE, Page, RuleSet};

use super::automata::SharedKey;
use crate::diagnostic::{Diagnostic, Place};
use crate::limits::TABLE_BYTES;

pub struct Builder {
    pages: Vec<Page>,
    len: usize,
    sets: HashMap<RuleSet, u32>,
    /// How much of the image is automata.
    pub automata_bytes: usize,
    /// Set once the policies are in: the automata that manifests have so far, by what each is for.
    pub shared: Option<HashMap<SharedKey, Automaton>>,
}

impl Builder {
    /// Leaves room for so many bindings after those of the skills.
    pub fn new(narrowings: usize) -> Self {
        let pages = FIRST_NARROWING as usize + narrowings;
        Self {
            pages: vec![Page::zeroed(); pages],
            len: pages * PAGE_SIZE,
            sets: HashMap::new(),
            automata_bytes: 0,
            shared: None,
        }
    }

    /// The offset at which records of type `T` would be pushed.
    pub fn next_offset<T>(&self) -> u32 {
        self.len.next_multiple_of(size_of::<T>()) as u32
    }

    pub fn push<T: Pod>(&mut self, records: &[T]) -> u32 {
        let offset = self.next_offset::<T>();
        self.len = offset as usize + size_of_val(records);
        self.pages.resize(self.len.div_ceil(PAGE_SIZE), Page::zeroed());
        let bytes: &mut [u8] = bytemuck::cast_slice_mut(&mut self.pages);
        bytes[offset as usize..self.len].copy_from_slice(bytemuck::cast_slice(records));
        offset
    }

    pub fn set_resolution(&mut self, resolution: &Resolution) {
        let page = bytemuck::bytes_of_mut(&mut self.pages[SKILL_SLOTS]);
        page[..size_of::<Resolution>()].copy_from_slice(bytemuck::bytes_of(resolution));
    }

    /// Returns the size so far.
    pub fn begin_manifests(&mut self) -> usize {
        self.shared = Some(HashMap::new());
        self.len
    }

    pub fn set_binding(&mut self, slot: u16, binding: &Binding) {
        self.pages[usize::from(slot)] = bytemuck::cast(*binding);
    }

    pub fn intern(&mut self, set: RuleSet) -> u32 {
        if let Some(&offset) = self.sets.get(&set) {
            return offset;
        }
        let offset = self.push(&[set]);
        self.sets.insert(set, offset);
        offset
    }

    pub fn check_size(&self, place: &Place) -> Result<(), Diagnostic> {
        if self.len > TABLE_BYTES && self.shared.is_none() {
            return Err(place.says(format!(
                "the policies need more than the limit of {} MiB of kernel tables",
                TABLE_BYTES >> 20
            )));
        }
        Ok(())
    }

    pub fn finish(self) -> Vec<Page> {
        self.pages
    }
}
