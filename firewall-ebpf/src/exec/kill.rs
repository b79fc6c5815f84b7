//! `sched_process_exec`: the new program is loaded and has not run. A SIGKILL sent here is
//! delivered on the way to user space, before its first instruction.
//!
//! This hook is complete in itself. It alone reads arguments, charges, and reports what passes.

use aya_ebpf::helpers::generated as helper;
use aya_ebpf::macros::raw_tracepoint;
use aya_ebpf::programs::RawTracePointContext;
use aya_log_ebpf::error;
use firewall_common::event::{Fault, LOGGED_ARGUMENT_BYTES};
use firewall_common::state::{ExecIdentity, UNKNOWN_SKILL};
use firewall_common::verdict::Verdict;

use super::{Hook, Scratch, arguments, runtime};
use crate::bpf::{self, Space, offset, peek};
use crate::maps::LAST_EXEC;
use crate::run::{self, Run};
use crate::{appeal, docket, report};

const SIGKILL: u32 = 9;

#[raw_tracepoint(tracepoint = "sched_process_exec")]
pub fn exec_kill(context: RawTracePointContext) -> i32 {
    let Some(cgroup) = run::current_cgroup() else { return 0 };
    if runtime::is_at_work(cgroup) || is_judged_already() || judge(cgroup, context.arg(2)) {
        return 0;
    }
    // SAFETY: takes a number.
    let sent = unsafe { helper::bpf_send_signal(SIGKILL) };
    if sent != 0 {
        error!(&context, "could not kill a denied program: error {}", sent);
    }
    0
}

#[inline(always)]
fn is_judged_already() -> bool {
    let Some(last) = LAST_EXEC.get_ptr_mut(0) else { return false };
    let task = bpf::current_task();
    let this = ExecIdentity {
        task,
        task_started: peek(task + offset!(task_started)),
        exec_count: peek(task + offset!(task_exec_count)),
    };
    // SAFETY: the value belongs to this CPU, on which the tracepoint's programs run in turn.
    let last = unsafe { last.replace(this) };
    (last.task, last.task_started, last.exec_count)
        == (this.task, this.task_started, this.exec_count)
}

#[inline(always)]
fn judge(cgroup: u64, binprm: u64) -> bool {
    let Some(scratch) = Scratch::of(Hook::Kill) else { return false };
    scratch.start_event(cgroup);
    let Some(run) = Run::find(cgroup) else {
        if run::is_freed(&mut scratch.event.header.actor.cgroup) != 0 {
            return true;
        }
        report::fail(&mut scratch.event.header, Fault::UnknownRun);
        log_arguments(scratch);
        scratch.send_event(UNKNOWN_SKILL);
        return false;
    };

    let is_whole = docket::gather(scratch, run.tables, cgroup, move |scratch, run| {
        scratch.match_rules(run, binprm, Hook::Kill)?;
        Some(run.binding.policy.first(|n| scratch.sets.matched[n]))
    });
    scratch.event.header.is_launch = (run.launch().first_exec == 0).into();
    let passes = is_whole
        && (docket::settle(&mut scratch.docket, &mut scratch.event.header) != 0
            || is_granted(scratch));
    let header = &mut scratch.event.header;
    if !is_whole {
        if run::is_freed(&mut header.actor.cgroup) != 0 {
            return true;
        }
        report::fail(header, Fault::UnreadableArguments);
    }
    run.note_exec(Verdict::from_byte(header.verdict));
    if !passes || scratch.docket.is_logged != 0 || header.action != 0 {
        log_arguments(scratch);
        scratch.send_event(run.reported_as());
    }
    passes
}

/// The action is the program, its script and every byte of the command line.
#[inline(always)]
fn is_granted(scratch: &mut Scratch) -> bool {
    let (header, printer) = (&mut scratch.event.header, &mut scratch.docket.printer);
    if header.verdict != Verdict::PendingApproval as u8 || !printer.start() {
        return false;
    }
    let paths = bpf::address_of(scratch.text.as_ptr());
    printer.add(scratch.event.program_len.into(), Space::Kernel, paths, scratch.text_len);
    let (start, end) = arguments::bounds();
    printer.add(0, Space::User, start, end.saturating_sub(start));
    header.action = printer.finish();
    appeal::appeal(&mut scratch.docket, header)
}

#[inline(always)]
fn log_arguments(scratch: &mut Scratch) {
    let (start, end) = arguments::bounds();
    let whole = end.saturating_sub(start);
    let len = whole.min(LOGGED_ARGUMENT_BYTES as u64);
    let at = scratch.text_len;
    if bpf::copy::<LOGGED_ARGUMENT_BYTES, _>(&mut scratch.text, at, Space::User, start, len) {
        scratch.text_len += len;
        scratch.event.arguments_len = len as u16;
        scratch.event.truncated = (len < whole).into();
    }
}
