//! The transitions that an automaton has taken on one long text. Most bytes take one of a few, and
//! finding it here needs no map lookup.

use core::ops::ControlFlow::Continue;

use aya_ebpf::btf_maps::PerCpuArray;
use aya_ebpf::macros::btf_map;
use firewall_common::tables::PAGE_SIZE;

use crate::bpf;

const SLOTS: usize = 2048;
const CLEARED_AT_ONCE: usize = 32;
/// How many bytes one call of [`Memo::follow`] can take.
pub const STRIDE: usize = 32;

/// Each slot has a transition's key in its low half and the next state in its high half. No key is 0.
#[repr(C)]
pub struct Memo([u64; SLOTS]);

#[btf_map]
static MEMO: PerCpuArray<Memo, 1> = PerCpuArray::new();

/// A row has more than four bytes for each class, so no two transitions share a key.
#[inline(always)]
fn key(state: u64, class: u8) -> u64 {
    state + 4 * u64::from(class)
}

impl Memo {
    /// Only for the `kill` hook, which cannot run twice at once on a CPU.
    #[inline(always)]
    pub fn of_this_cpu() -> Option<&'static mut Self> {
        // SAFETY: the value belongs to this CPU.
        MEMO.get_ptr_mut(0).map(|memo| unsafe { &mut *memo })
    }

    #[inline(always)]
    pub fn clear(&mut self) {
        bpf::repeat((SLOTS / CLEARED_AT_ONCE) as u32, move |round| {
            let first = bpf::opaque(round.into()) as usize % (SLOTS / CLEARED_AT_ONCE);
            for index in 0..CLEARED_AT_ONCE {
                self.0[first * CLEARED_AT_ONCE + index] = bpf::opaque(0);
            }
            Continue(())
        });
    }

    #[inline(always)]
    pub fn note(&mut self, state: u32, class: u8, next: u32) {
        let key = key(state.into(), class);
        self.0[(key / 4) as usize % SLOTS] = u64::from(next) << 32 | key;
    }

    /// Takes the transitions that it knows, and returns how many bytes that was.
    #[inline(always)]
    pub fn follow(&self, state: &mut u32, classes: &[u8; PAGE_SIZE], text: &[u8]) -> u32 {
        let (mut current, mut taken) = (u64::from(*state), 0);
        for &byte in text {
            let key = key(current, classes[usize::from(byte)]);
            let slot = self.0[(key / 4) as usize % SLOTS];
            if slot as u32 != key as u32 {
                break;
            }
            (current, taken) = (slot >> 32, taken + 1);
        }
        *state = current as u32;
        taken
    }
}
