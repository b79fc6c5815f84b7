//! What DNS questions and answers have in common: where a message ends, and what ties two together.

use bytemuck::{Pod, Zeroable};

pub const HEADER_BYTES: u32 = 12;
const PREFIX_BYTES: u32 = 2;

/// Zeros are the start of a TCP stream, where each message follows its length.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Frame {
    len: u32,
    read: u32,
    prefix_read: u32,
}

impl Frame {
    #[inline(always)]
    pub const fn datagram(len: u32) -> Self {
        Self { len, read: 0, prefix_read: PREFIX_BYTES }
    }

    /// The byte's offset in its message. `None` for a byte of the length.
    #[inline(always)]
    pub const fn advance(&mut self, byte: u8) -> Option<u32> {
        if self.prefix_read < PREFIX_BYTES {
            self.len = (self.len << 8 | byte as u32) & 0xffff;
            self.prefix_read += 1;
            self.read = 0;
            return None;
        }
        self.read += 1;
        if self.left() == 0 {
            self.prefix_read = 0;
        }
        Some(self.read - 1)
    }

    /// How many bytes of the message are still to come.
    #[inline(always)]
    pub const fn left(&self) -> u32 {
        self.len.saturating_sub(self.read)
    }
}

/// Adds to a hash. It tells a resolver's messages apart, and need not withstand the resolver.
#[inline(always)]
pub const fn mix(hash: u64, value: u32) -> u64 {
    (hash.rotate_left(23) ^ value as u64).wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// Stands for a question, by its name's hash, its id and its type. It is never 0.
#[inline(always)]
pub const fn tag(name: u64, id: u16, kind: u16) -> u32 {
    (mix(name, (id as u32) << 16 | kind as u32) >> 32) as u32 | 1
}
