//! The values that live and die with a socket.

use aya_ebpf::bindings::{BPF_SK_STORAGE_GET_F_CREATE, bpf_sock};
use aya_ebpf::btf_maps::SkStorage;
use aya_ebpf::helpers::generated as helper;

use crate::maps;

/// The socket's value, made of zeros on first use. `None` if the kernel is out of memory.
#[inline(always)]
pub fn create<T>(map: &'static SkStorage<T>, socket: *mut bpf_sock) -> Option<&'static mut T> {
    look_up(map, socket, BPF_SK_STORAGE_GET_F_CREATE)
}

#[inline(always)]
pub fn get<T>(map: &'static SkStorage<T>, socket: *mut bpf_sock) -> Option<&'static mut T> {
    look_up(map, socket, 0)
}

#[inline(always)]
fn look_up<T>(
    map: &'static SkStorage<T>,
    socket: *mut bpf_sock,
    flags: u32,
) -> Option<&'static mut T> {
    // SAFETY: the storage lives as long as the socket, which the hook holds. Other CPUs may write
    // it too; its users say why no interleaving passes a forbidden packet.
    unsafe {
        let nothing = core::ptr::null_mut();
        helper::bpf_sk_storage_get(maps::handle(map), socket.cast(), nothing, flags.into())
            .cast::<T>()
            .as_mut()
    }
}

#[inline(always)]
pub fn delete<T>(map: &'static SkStorage<T>, socket: *mut bpf_sock) {
    // SAFETY: the kernel frees the value only after running programs have ended.
    unsafe { helper::bpf_sk_storage_delete(maps::handle(map), socket.cast()) };
}
