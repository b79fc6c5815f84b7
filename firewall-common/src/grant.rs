//! A person's answer to a held action, as the kernel finds it.

use bytemuck::{Pod, Zeroable};

use crate::assert_size;

pub const MAX_GRANTS: usize = 1 << 15;

/// A key of `GRANTS`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct GrantKey {
    /// One of a launch's [`Scopes`].
    pub scope: u64,
    /// The action's [`Fingerprint`].
    pub action: u64,
}
assert_size!(GrantKey, 16);

/// A value of `GRANTS`. The kernel changes nothing but [`Self::ONCE`] to [`Self::SPENT`].
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Grant {
    pub uses: u64,
    /// Nanoseconds since boot.
    pub until: u64,
}
assert_size!(Grant, 16);

impl Grant {
    pub const SPENT: u64 = 0;
    pub const ONCE: u64 = 1;
    pub const MANY: u64 = 2;
    /// The action was rejected, and is denied in place of being held again.
    pub const REFUSED: u64 = 3;
}

/// Under which a launch's grants are looked for, in this order. No grant has the scope 0.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Scopes {
    /// Stands for the approval that `run --approval` named. It counts only for the launched command.
    pub ticket: u64,
    pub run: u64,
    /// Stands for the skill, together with those that it is nested in.
    pub skill: u64,
}

/// SipHash-2-4 of whole words. Its key is secret, so a skill cannot make a second action that
/// passes for one that was approved.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Fingerprint {
    state: [u64; 4],
    bytes: u64,
}

impl Fingerprint {
    #[inline(always)]
    pub const fn new([k0, k1]: [u64; 2]) -> Self {
        let state = [
            k0 ^ u64::from_be_bytes(*b"somepseu"),
            k1 ^ u64::from_be_bytes(*b"dorandom"),
            k0 ^ u64::from_be_bytes(*b"lygenera"),
            k1 ^ u64::from_be_bytes(*b"tedbytes"),
        ];
        Self { state, bytes: 0 }
    }

    #[inline(always)]
    pub fn add(&mut self, word: u64) {
        self.state[3] ^= word;
        self.round();
        self.round();
        self.state[0] ^= word;
        self.bytes = self.bytes.wrapping_add(8);
    }

    #[inline(always)]
    pub fn finish(&mut self) -> u64 {
        self.add(self.bytes << 56);
        self.state[2] ^= 0xff;
        for _ in 0..4 {
            self.round();
        }
        let [a, b, c, d] = self.state;
        a ^ b ^ c ^ d
    }

    #[inline(always)]
    fn round(&mut self) {
        let [a, b, c, d] = &mut self.state;
        mix(a, b, 13);
        mix(c, d, 16);
        *a = a.rotate_left(32);
        mix(c, b, 17);
        mix(a, d, 21);
        *c = c.rotate_left(32);
    }
}

#[inline(always)]
fn mix(sum: &mut u64, other: &mut u64, rotation: u32) {
    *sum = sum.wrapping_add(*other);
    *other = other.rotate_left(rotation) ^ *sum;
}

#[cfg(test)]
mod tests {
    use core::hash::Hasher;

    use super::*;

    #[test]
    fn a_fingerprint_is_siphash() {
        for len in 0..40_u64 {
            let key = [len.wrapping_mul(0x9e37_79b9_7f4a_7c15), !len];
            let mut ours = Fingerprint::new(key);
            let mut reference = siphasher::sip::SipHasher24::new_with_keys(key[0], key[1]);
            for word in (0..len).map(|n| key[0].rotate_left(n as u32)) {
                ours.add(word);
                reference.write(&word.to_le_bytes());
            }
            assert_eq!(ours.finish(), reference.finish());
        }
    }
}
