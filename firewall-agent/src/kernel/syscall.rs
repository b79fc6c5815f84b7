//! `bpf(2)`, for the few commands that aya does not offer.

use std::io;

/// # Safety
/// `attribute` must be the start of the `union bpf_attr` of `command`, with valid addresses.
pub unsafe fn bpf<A>(command: i32, mut attribute: A) -> io::Result<i32> {
    // SAFETY: the caller's promise.
    match unsafe { libc::syscall(libc::SYS_bpf, command, &raw mut attribute, size_of::<A>()) } {
        ..0 => Err(io::Error::last_os_error()),
        result => Ok(result as i32),
    }
}
