//! What aya cannot do with a link: swap its program, ask where it is attached, and make one for a
//! hook that it has no name for.

use std::ffi::CString;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::syscall::bpf;

const BPF_OBJ_PIN: i32 = 6;
const BPF_OBJ_GET: i32 = 7;
const BPF_OBJ_GET_INFO_BY_FD: i32 = 15;
const BPF_LINK_CREATE: i32 = 28;
const BPF_LINK_UPDATE: i32 = 29;
const BPF_LINK_DETACH: i32 = 34;
const BPF_LINK_TYPE_CGROUP: u32 = 3;

/// The start of `struct bpf_link_info`.
#[derive(Default)]
#[repr(C)]
struct Info {
    kind: u32,
    _ids: [u32; 3],
    cgroup_id: u64,
}

#[repr(C)]
struct InfoRequest {
    fd: i32,
    len: u32,
    info: *mut Info,
}

pub struct Link(OwnedFd);

impl Link {
    pub fn create(
        program: BorrowedFd<'_>,
        cgroup: BorrowedFd<'_>,
        attach_type: u32,
        pin: &Path,
    ) -> io::Result<()> {
        let pin = CString::new(pin.as_os_str().as_bytes())?;
        let attribute = [program.as_raw_fd(), cgroup.as_raw_fd(), attach_type as i32, 0];
        // SAFETY: the first result is a new descriptor. The second attribute is the address of a
        // path, which outlives the call, and then that descriptor.
        unsafe {
            let link = OwnedFd::from_raw_fd(bpf(BPF_LINK_CREATE, attribute)?);
            bpf(BPF_OBJ_PIN, [pin.as_ptr() as u64, link.as_raw_fd() as u64]).map(drop)
        }
    }

    pub fn open(pin: &Path) -> io::Result<Self> {
        let pin = CString::new(pin.as_os_str().as_bytes())?;
        // SAFETY: the attribute starts with the address of a path, which outlives the call. The
        // result is a new descriptor.
        unsafe { Ok(Self(OwnedFd::from_raw_fd(bpf(BPF_OBJ_GET, [pin.as_ptr() as u64, 0])?))) }
    }

    /// The cgroup that the link is attached to. `None` once it is detached or the cgroup is gone.
    pub fn cgroup_id(&self) -> Option<u64> {
        let mut info = Info::default();
        let (fd, len) = (self.0.as_raw_fd(), size_of::<Info>() as u32);
        // SAFETY: the kernel writes at most `len` bytes to `info`.
        unsafe { bpf(BPF_OBJ_GET_INFO_BY_FD, InfoRequest { fd, len, info: &raw mut info }) }
            .ok()?;
        Some(info.cgroup_id).filter(|&id| info.kind == BPF_LINK_TYPE_CGROUP && id != 0)
    }

    /// In one step: each action meets the old program or the new one, never both or neither.
    pub fn replace_program(&self, program: BorrowedFd<'_>) -> io::Result<()> {
        // SAFETY: the attribute holds no address.
        unsafe { bpf(BPF_LINK_UPDATE, [self.0.as_raw_fd(), program.as_raw_fd(), 0, 0]) }.map(drop)
    }

    /// Does nothing to a link of another kind.
    pub fn detach_from_cgroup(&self) {
        // SAFETY: the attribute holds no address.
        let _ = unsafe { bpf(BPF_LINK_DETACH, [self.0.as_raw_fd()]) };
    }
}
