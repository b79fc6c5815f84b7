//! The values that live and die with a socket.

use aya_ebpf::bindings::{BPF_SK_STORAGE_GET_F_CREATE, bpf_sock};
use aya_ebpf::helpers::generated as helper;

use crate::maps::{self, SocketMap};

/// The socket's value, made of zeros on first use. `None` if the kernel is out of memory.
#[inline(always)]
pub fn create<T, const F: usize>(
    map: &'static SocketMap<T, F>,
    socket: *mut bpf_sock,
) -> Option<&'static mut T> {
    look_up(map, socket, core::ptr::null_mut(), BPF_SK_STORAGE_GET_F_CREATE)
}

/// No other CPU can see the value before it is whole.
#[inline(always)]
pub fn create_from<T: 'static, const F: usize>(
    map: &'static SocketMap<T, F>,
    socket: *mut bpf_sock,
    value: &mut T,
) {
    look_up(map, socket, value, BPF_SK_STORAGE_GET_F_CREATE);
}

#[inline(always)]
pub fn get<T, const F: usize>(
    map: &'static SocketMap<T, F>,
    socket: *mut bpf_sock,
) -> Option<&'static mut T> {
    look_up(map, socket, core::ptr::null_mut(), 0)
}

#[inline(always)]
#[allow(clippy::mut_from_ref, reason = "the value is the socket's, not the map's")]
fn look_up<T, const F: usize>(
    map: &'static SocketMap<T, F>,
    socket: *mut bpf_sock,
    first: *mut T,
    flags: u32,
) -> Option<&'static mut T> {
    // SAFETY: the storage lives as long as the socket, which the hook holds. Other CPUs may write
    // it too; its users say why no interleaving passes a forbidden packet.
    unsafe {
        helper::bpf_sk_storage_get(maps::handle(map), socket.cast(), first.cast(), flags.into())
            .cast::<T>()
            .as_mut()
    }
}

#[inline(always)]
pub fn delete<T, const F: usize>(map: &'static SocketMap<T, F>, socket: *mut bpf_sock) {
    // SAFETY: the kernel frees the value only after running programs have ended.
    unsafe { helper::bpf_sk_storage_delete(maps::handle(map), socket.cast()) };
}
