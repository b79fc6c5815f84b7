//! A BPF array that is mapped into this process. The kernel's programs change it at any time, so
//! it is read and written in atomic words.

use std::io;
use std::marker::PhantomData;
use std::os::fd::AsFd;
use std::ptr::NonNull;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use bytemuck::Pod;
use rustix::mm::{self, MapFlags, ProtFlags};

const WORD: usize = size_of::<u64>();

pub struct Shared<T> {
    words: NonNull<[AtomicU64]>,
    element: PhantomData<T>,
}

// SAFETY: it owns its mapping, and hands out nothing but atomics.
unsafe impl<T> Send for Shared<T> {}
// SAFETY: as above.
unsafe impl<T> Sync for Shared<T> {}

impl<T: Pod> Shared<T> {
    /// Maps the first `len` elements. The kernel refuses more than the map has.
    pub fn map(array: impl AsFd, len: usize) -> io::Result<Self> {
        const { assert!(align_of::<T>() == WORD) };
        let (bytes, access) = (len * size_of::<T>(), ProtFlags::READ | ProtFlags::WRITE);
        // SAFETY: a new mapping, at an address that the kernel picks.
        let start =
            unsafe { mm::mmap(std::ptr::null_mut(), bytes, access, MapFlags::SHARED, array, 0) }?;
        let start = NonNull::new(start.cast()).ok_or(io::ErrorKind::OutOfMemory)?;
        Ok(Self { words: NonNull::slice_from_raw_parts(start, bytes / WORD), element: PhantomData })
    }

    /// The words of an element; none if there is no such element.
    fn element(&self, index: u32) -> &[AtomicU64] {
        // SAFETY: the mapping lives as long as `self`, and any bits are an `AtomicU64`.
        let words = unsafe { self.words.as_ref() };
        words.chunks_exact(size_of::<T>() / WORD).nth(index as usize).unwrap_or_default()
    }

    /// The word at `offset` in an element, as `offset_of!` gives it.
    pub fn word(&self, index: u32, offset: usize) -> Option<&AtomicU64> {
        self.element(index).get(offset / WORD)
    }

    pub fn read(&self, index: u32) -> T {
        let mut value = T::zeroed();
        let words: &mut [u64] = bytemuck::cast_slice_mut(std::slice::from_mut(&mut value));
        for (word, shared) in words.iter_mut().zip(self.element(index)) {
            *word = shared.load(SeqCst);
        }
        value
    }

    pub fn write(&self, index: u32, value: &T) {
        let words: &[u64] = bytemuck::cast_slice(std::slice::from_ref(value));
        for (word, shared) in words.iter().zip(self.element(index)) {
            shared.store(*word, std::sync::atomic::Ordering::Release);
        }
    }
}

impl<T> Drop for Shared<T> {
    fn drop(&mut self) {
        // SAFETY: it is the mapping that `map` made, and no borrow of it is left.
        let _ = unsafe { mm::munmap(self.words.as_ptr().cast(), self.words.len() * WORD) };
    }
}
