//! The `#!` script behind a program start.
//!
//! By the time of the hooks, `bprm` holds the interpreter's file, and of the script only the name
//! that the caller gave, which proves nothing. But the kernel closes files late, on the way back to
//! user space: the script is still on the task's list of pending work.

use core::ops::ControlFlow::{Break, Continue};

use super::path;
use crate::bpf::{self, offset, peek};

/// `__FMODE_EXEC` in `f_flags`, which `open(2)` cannot set.
const OPENED_FOR_EXEC: u32 = 0x20;
/// The list also holds each file that the old program had mapped or marked close-on-exec.
const MAX_PENDING_WORK: u32 = 1 << 22;

pub enum Script {
    None,
    File(u64),
    /// There is one that cannot be found, or there are several.
    Unknown,
}

#[repr(C)]
pub struct Search {
    work: u64,
    file: u64,
    count: u64,
}

impl Search {
    #[inline(always)]
    pub fn find(&mut self, binprm: u64) -> Script {
        if peek::<u64>(binprm + offset!(binprm_name)) == peek(binprm + offset!(binprm_interpreter))
        {
            return Script::None;
        }
        // Every exec installs new credentials, so only files of this exec share the interpreter's.
        let interpreter: u64 = peek(binprm + offset!(binprm_file));
        let credentials: u64 = peek(interpreter + offset!(file_cred));
        self.work = peek(bpf::current_task() + offset!(task_works));
        self.count = 0;
        let search = &mut *self;
        bpf::repeat(MAX_PENDING_WORK, move |_| {
            if search.work == 0 {
                return Break(());
            }
            let file = search.work.wrapping_sub(offset!(file_work));
            if peek::<u64>(file + offset!(file_cred)) == credentials
                && peek::<u32>(file + offset!(file_flags)) & OPENED_FOR_EXEC != 0
                // On overlayfs a mapping holds another file, so the interpreter's loader is here too.
                && !path::is_dynamic_loader(file)
            {
                search.file = file;
                search.count += 1;
            }
            search.work = peek(search.work);
            Continue(())
        });
        if self.count == 1 && self.work == 0 { Script::File(self.file) } else { Script::Unknown }
    }
}
