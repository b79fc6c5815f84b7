//! The real path of an open file. `bpf_d_path` is not allowed in a tracepoint, and does not tell
//! whether the file is in the process's view.

use core::ops::ControlFlow::{self, Break, Continue};

use firewall_common::event::PATH_BYTES;
use firewall_common::loader::is_loader;

use crate::bpf::{self, Space, offset, peek};

/// `NAME_MAX` and a zero.
const NAME_BYTES: usize = 256;
/// A path has at most half as many names as bytes; the rest is for crossing mounts.
const MAX_STEPS: u32 = PATH_BYTES as u32;

/// A walk from a file up to a root, which writes the path from its end.
#[repr(C)]
pub struct Walk {
    dentry: u64,
    /// A `struct mount`, or 0 to stay within the file system.
    mount: u64,
    root_dentry: u64,
    root_mount: u64,
    /// Where in `buffer` the path starts.
    start: u64,
    complete: u32,
    /// Set if the path leads through a bind mount, so that the file has another.
    aliased: u32,
    name: [u8; NAME_BYTES],
    buffer: [u8; PATH_BYTES + NAME_BYTES],
}

impl Walk {
    /// Finds the path of `file` from the process's root. False if there is none.
    #[inline(always)]
    pub fn visible(&mut self, file: u64) -> bool {
        let fs: u64 = peek(bpf::current_task() + offset!(task_fs));
        let mount_at = |pointer| peek::<u64>(pointer).wrapping_sub(offset!(mount_public));
        self.root_dentry = peek(fs + offset!(fs_root_dentry));
        self.root_mount = mount_at(fs + offset!(fs_root_mount));
        self.mount = mount_at(file + offset!(file_mount));
        self.run(file)
    }

    /// Finds the path of `file` from the root of its file system, which no bind mount changes.
    #[inline(always)]
    pub fn origin(&mut self, file: u64) -> bool {
        self.mount = 0;
        self.run(file)
    }

    #[inline(always)]
    pub fn is_aliased(&self) -> bool {
        self.aliased != 0
    }

    /// The path's address and length. After a failed walk, it is the end that was found.
    #[inline(always)]
    pub fn text(&self) -> (u64, u64) {
        let start = bpf::clamp(self.start, PATH_BYTES);
        (self.buffer.as_ptr() as u64 + start, PATH_BYTES as u64 - start)
    }

    #[inline(never)]
    fn run(&mut self, file: u64) -> bool {
        self.dentry = peek(file + offset!(file_dentry));
        self.start = PATH_BYTES as u64;
        (self.complete, self.aliased) = (0, 0);
        bpf::repeat(MAX_STEPS, |_| self.step());
        self.complete != 0
    }

    #[inline(always)]
    fn step(&mut self) -> ControlFlow<()> {
        let (dentry, mount) = (self.dentry, self.mount);
        if dentry == self.root_dentry && mount == self.root_mount {
            self.complete = 1;
            return Break(());
        }
        let parent: u64 = peek(dentry + offset!(dentry_parent));
        if mount != 0 && dentry == peek(mount + offset!(mount_root)) {
            if parent != dentry || dentry == self.root_dentry {
                self.aliased = 1;
            }
            self.dentry = peek(mount + offset!(mount_point));
            self.mount = peek(mount + offset!(mount_parent));
            // A mount that is its own parent is the top of a tree that is not the process's.
            return if self.mount == mount { Break(()) } else { Continue(()) };
        }

        if parent == dentry && mount == 0 {
            self.complete = 1;
            return Break(());
        }
        let name = peek(dentry + offset!(dentry_name));
        // With its zero, which stands for the slash.
        let len = bpf::copy_string::<NAME_BYTES, _>(&mut self.name, 0, Space::Kernel, name);
        if len == 0 || len > self.start {
            return Break(());
        }
        self.start -= len;
        self.buffer[bpf::opaque(self.start) as usize % PATH_BYTES] = b'/';
        let name = self.name.as_ptr() as u64;
        bpf::copy::<NAME_BYTES, _>(&mut self.buffer, self.start + 1, Space::Kernel, name, len - 1);
        self.dentry = parent;
        // A file that is its own parent, such as a memfd, is in no directory.
        if parent == dentry { Break(()) } else { Continue(()) }
    }
}

#[inline(always)]
pub fn is_dynamic_loader(file: u64) -> bool {
    let dentry: u64 = peek(file + offset!(file_dentry));
    is_loader(peek::<u64>(peek(dentry + offset!(dentry_name))).to_ne_bytes())
}
