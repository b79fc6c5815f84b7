//! A host name, in a buffer that the kernel can index with any byte.

use bytemuck::{Pod, Zeroable};

use crate::assert_size;

/// As DNS has it, with no final dot.
pub const MAX_NAME_BYTES: usize = 253;

/// The length, then the text. A host name is in lower case. Empty stands for no name.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Name([u8; 256]);
assert_size!(Name, 256);

/// `index % N`, where the compiler cannot drop the mask that the verifier needs to see.
#[inline(always)]
pub fn within<const N: usize>(index: u32) -> usize {
    const { assert!(N.is_power_of_two()) };
    core::hint::black_box(index as usize) % N
}

/// Whether a label may hold this byte.
#[inline(always)]
pub const fn is_label_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_'
}

impl Name {
    /// Keeps what fits.
    pub fn new(text: &[u8]) -> Self {
        let (mut name, len) = (Self::zeroed(), text.len().min(MAX_NAME_BYTES));
        name.0[1..=len].copy_from_slice(&text[..len]);
        name.0[0] = len as u8;
        name
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0[1..=self.len() as usize]
    }

    #[inline(always)]
    pub const fn len(&self) -> u32 {
        self.0[0] as u32
    }

    #[inline(always)]
    pub const fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline(always)]
    pub const fn set_len(&mut self, len: u32) {
        self.0[0] = len as u8;
    }

    /// The buffer, whose text starts at index 1.
    #[inline(always)]
    pub const fn buffer(&mut self) -> &mut [u8; 256] {
        &mut self.0
    }

    #[inline(always)]
    pub fn byte(&self, index: u32) -> u8 {
        self.0[within::<256>(index.wrapping_add(1))]
    }

    /// Appends a byte in lower case. False if the name is full.
    #[inline(always)]
    pub fn push(&mut self, byte: u8) -> bool {
        let len = self.len() + 1;
        if len > MAX_NAME_BYTES as u32 {
            return false;
        }
        self.0[within::<256>(len)] = byte.to_ascii_lowercase();
        self.set_len(len);
        true
    }
}
