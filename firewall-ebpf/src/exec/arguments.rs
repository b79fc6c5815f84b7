//! The command line in the new address space, where no other thread can change it.

use core::ops::ControlFlow::{Break, Continue};

use firewall_common::event::PATH_BYTES;

use crate::bpf::{self, Space, offset, peek};

/// Enough for the longest argument: 32 pages, of 64 KiB on some arm64 kernels.
const MAX_WINDOWS: u32 = 520;

/// What a file's argument rules are run on. Zeros separate the arguments; the automata read them
/// as spaces. It is no enum, as the verifier refuses the copying of a variant's unset fields.
#[derive(Clone, Copy)]
pub struct Arguments {
    pub address: u64,
    pub len: u64,
}

impl Arguments {
    pub const UNKNOWN: Self = Self { address: 0, len: u64::MAX };

    #[inline(always)]
    pub fn is_unknown(self) -> bool {
        self.len == Self::UNKNOWN.len
    }
}

/// The start and the end of all arguments.
#[inline(always)]
pub fn bounds() -> (u64, u64) {
    let memory: u64 = peek(bpf::current_task() + offset!(task_mm));
    (peek(memory + offset!(mm_arguments_start)), peek(memory + offset!(mm_arguments_end)))
}

#[repr(C)]
pub struct Cursor {
    /// The start of an argument, or 0 after a fault.
    at: u64,
    end: u64,
    differs: u64,
    /// The start of the argument that was last skipped.
    argument: [u8; PATH_BYTES],
    script_name: [u8; PATH_BYTES],
}

impl Cursor {
    /// The arguments after the program's name. `None` if they cannot be read.
    #[inline(always)]
    pub fn of_program(&mut self) -> Option<Arguments> {
        (self.at, self.end) = bounds();
        self.skip();
        (self.at != 0).then(|| self.rest())
    }

    /// The arguments after the script's name; call it after [`Self::of_program`]. The name comes
    /// first, or second if the `#!` line has an option. If both look like it, nobody can tell.
    #[inline(always)]
    pub fn of_script(&mut self, binprm: u64) -> Arguments {
        let name = peek(binprm + offset!(binprm_name));
        bpf::copy_string::<PATH_BYTES, _>(&mut self.script_name, 0, Space::Kernel, name);
        let first = self.skip_script_name();
        let after_first = self.at;
        let second = self.skip_script_name();
        if first == second {
            return Arguments::UNKNOWN;
        }
        if first {
            self.at = after_first;
        }
        self.rest()
    }

    #[inline(always)]
    fn rest(&self) -> Arguments {
        Arguments { address: self.at, len: self.end.saturating_sub(self.at + 1) }
    }

    /// Skips an argument, and tells whether it was the script's name.
    #[inline(never)]
    fn skip_script_name(&mut self) -> bool {
        let start = self.at;
        if start == 0 || start >= self.end {
            return false;
        }
        self.skip();
        let len = self.at.wrapping_sub(start);
        if len >= PATH_BYTES as u64 {
            return false;
        }
        self.differs = 0;
        bpf::repeat(len as u32, |index| {
            let index = bpf::opaque(index.into()) as usize % PATH_BYTES;
            self.differs |= u64::from(self.argument[index] ^ self.script_name[index]);
            Continue(())
        });
        self.differs == 0
    }

    #[inline(never)]
    fn skip(&mut self) {
        bpf::repeat(MAX_WINDOWS, |_| {
            match bpf::copy_string::<PATH_BYTES, _>(&mut self.argument, 0, Space::User, self.at) {
                0 => self.at = 0,
                // A full window ends in a zero that may be the helper's own.
                len if len == PATH_BYTES as u64 => {
                    self.at += len - 1;
                    return Continue(());
                }
                len => self.at += len,
            }
            Break(())
        });
    }
}
