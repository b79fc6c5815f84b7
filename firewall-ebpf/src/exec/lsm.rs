//! `bprm_check_security`: refuses a program with EPERM, which its caller can handle.
//!
//! Arguments are not safe to read yet. So this hook refuses only what is denied whatever they are,
//! and leaves all else to `kill.rs`, which runs under both back ends. That includes what is held:
//! an approval is for exact arguments.

use core::ops::ControlFlow::{Break, Continue};

use aya_ebpf::helpers::generated as helper;
use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use firewall_common::btf::registers;
use firewall_common::event::LOGGED_ARGUMENT_BYTES;
use firewall_common::tables::{RuleSet, lowest};
use firewall_common::verdict::Verdict;

use super::{Hook, Scratch, runtime};
use crate::bpf::{self, Atomic, Space, offset, peek};
use crate::docket;
use crate::run::{self, Run};

const EPERM: i32 = 1;
const ELF_MAGIC: u32 = u32::from_ne_bytes(*b"\x7fELF");

#[cfg(bpf_target_arch = "x86_64")]
const ABI: registers::Abi = registers::X86_64;
#[cfg(bpf_target_arch = "aarch64")]
const ABI: registers::Abi = registers::AARCH64;

#[lsm(hook = "bprm_check_security")]
pub fn exec_lsm(context: LsmContext) -> i32 {
    let Some(cgroup) = run::current_cgroup() else { return 0 };
    let binprm = bpf::address_of::<u8>(context.arg(0));
    // The hook runs for a script and again for its interpreter; only then are both known.
    if peek::<u32>(binprm + offset!(binprm_head)) != ELF_MAGIC || runtime::is_at_work(cgroup) {
        return 0;
    }
    let Some(scratch) = Scratch::of(Hook::Lsm) else { return 0 };
    let Some(run) = Run::find(cgroup) else { return 0 };
    // SAFETY: it is a word of a map value.
    let busy = unsafe { Atomic::new(&raw mut scratch.busy) };
    if !busy.replace(0, 1) {
        return 0;
    }
    scratch.start_event(cgroup);
    let is_known =
        docket::gather(scratch, run.tables, cgroup, move |it, run| rule_for(it, run, binprm));
    scratch.docket.is_quote = 1;
    let is_denied = is_known
        && docket::settle(&mut scratch.docket, &mut scratch.event.header) == 0
        && scratch.event.header.verdict == Verdict::Deny as u8;
    if is_denied {
        run.note_exec(Verdict::Deny);
        log_arguments(scratch);
        scratch.send_event(run.reported_as());
    }
    busy.replace(1, 0);
    if is_denied { -EPERM } else { 0 }
}

/// `None` if the rule depends on the arguments.
#[inline(always)]
fn rule_for(scratch: &mut Scratch, run: &Run, binprm: u64) -> Option<u32> {
    scratch.match_rules(run, binprm, Hook::Lsm)?;
    let (policy, possible) = (&run.binding.policy, &scratch.sets.matched);
    let any_arguments: &RuleSet = run.tables.record(policy.any_arguments)?;
    let Some(first) = lowest(|n| possible[n]) else { return Some(policy.fallback) };
    let word = bpf::opaque(u64::from(first / 64)) as usize % any_arguments.len();
    (any_arguments[word] >> (first % 64) & 1 != 0).then(|| policy.rule(first))
}

/// Copies the caller's `argv` into the event. It is for people to read; no verdict rests on it.
#[inline(always)]
fn log_arguments(scratch: &mut Scratch) {
    // SAFETY: the second helper takes the task that the first returns.
    let registers = unsafe { helper::bpf_task_pt_regs(helper::bpf_get_current_task_btf()) };
    let registers: u64 = bpf::address_of(registers as *const u8);
    let is_execveat = peek::<u32>(registers + offset!(syscall_number)) == ABI.execveat;
    let distance = if is_execveat { ABI.argv[1] } else { ABI.argv[0] };
    let argv: u64 = peek((registers + offset!(syscall_arguments)).wrapping_add_signed(distance));

    bpf::repeat(LOGGED_ARGUMENT_BYTES as u32 + 1, move |index| {
        let mut pointer = [0; 8];
        bpf::copy::<8, _>(&mut pointer, 0, Space::User, argv + u64::from(index) * 8, 8);
        let (at, argument) = (scratch.text_len, u64::from_ne_bytes(pointer));
        let len = bpf::copy_string::<LOGGED_ARGUMENT_BYTES, _>(
            &mut scratch.text,
            at,
            Space::User,
            argument,
        );
        scratch.text_len += len;
        scratch.event.arguments_len += len as u16;
        let is_full = usize::from(scratch.event.arguments_len) >= LOGGED_ARGUMENT_BYTES;
        scratch.event.truncated = is_full.into();
        if len == 0 || is_full { Break(()) } else { Continue(()) }
    });
}
