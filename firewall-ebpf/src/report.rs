//! Counts a decision, then offers it to the agent. A full buffer loses the event and nothing else.

use aya_ebpf::bindings::{BPF_RB_AVAIL_DATA, BPF_RB_FORCE_WAKEUP, BPF_RB_NO_WAKEUP};
use aya_ebpf::helpers::generated as helper;
use firewall_common::event::{Fault, Header};
use firewall_common::state::{Actor, EVENT_BUFFER_BYTES, UNKNOWN_SKILL, URGENT_PER_SECOND};
use firewall_common::verdict::Verdict;

use crate::bpf::{self, Atomic, Typed, offset, verified_once};
use crate::maps::{self, EVENTS, GLOBALS, LAUNCHES, SKILLS, URGENT};
use crate::run::Run;

/// Makes `actor` the current process, of the run in `cgroup`.
#[inline(always)]
pub fn name_current(actor: &mut Actor, cgroup: u64) {
    actor.cgroup = cgroup;
    read_current(actor);
}

verified_once! {
    /// Packet programs have no helper for a process's ids, so all programs read them.
    fn read_current(actor: &mut Actor) -> u32 {
        let task = Typed::current_task();
        let executable = task.follow(offset!(task_mm)).follow(offset!(mm_executable));
        let own = task.follow(offset!(task_cgroups)).follow(offset!(cgroups_unified));
        actor.place = own.follow(offset!(cgroup_node)).read(offset!(node_id));
        actor.executable = executable.read(offset!(file_dentry));
        actor.pid = task.read(offset!(task_tgid));
        actor.uid = task.follow(offset!(task_cred)).read(offset!(cred_uid));
        1
    }
}

/// Makes `header` a denial that no rule gave.
#[inline(always)]
pub fn fail(header: &mut Header, fault: Fault) {
    header.verdict = Verdict::Deny as u8;
    header.fault = fault as u8;
}

/// In place of a skill's slot: the action is neither counted nor sent.
pub const NOBODY: u32 = u32::MAX;

/// The slot under which the actions of a cgroup are reported.
#[inline(always)]
pub fn slot_of(cgroup: u64) -> u32 {
    Run::find(cgroup).map_or(UNKNOWN_SKILL, |run| run.reported_as())
}

/// Counts and sends an event of `len` bytes.
///
/// # Safety
/// `len` bytes must be readable from `event`.
#[inline(never)]
pub unsafe fn send(skill: u32, event: *mut Header, len: u64) {
    if skill == NOBODY {
        return;
    }
    // SAFETY: `event` is valid for `len` bytes; the counters are words of map values, and the
    // masks keep the indices inside their arrays.
    unsafe {
        if let Some(counters) = SKILLS.get_ptr_mut(skill).filter(|_| !(*event).is_reminder()) {
            let stage = bpf::opaque((*event).stage.into()) as usize & 1;
            let verdict = bpf::opaque((*event).verdict.into()) as usize & 3;
            Atomic::new(&raw mut (*counters).decisions[stage][verdict]).add(1);
        }
        (*event).time = bpf::now();

        if !Verdict::from_byte((*event).verdict).passes() && send_urgently(event, len) {
            return;
        }

        // A wake-up costs more than the verdict did. The agent polls for what passed.
        let events = maps::handle(&EVENTS);
        let backlog = helper::bpf_ringbuf_query(events, BPF_RB_AVAIL_DATA.into());
        let wakeup = if backlog > EVENT_BUFFER_BYTES as u64 / 4 {
            BPF_RB_FORCE_WAKEUP
        } else {
            BPF_RB_NO_WAKEUP
        };
        if helper::bpf_ringbuf_output(events, event.cast(), len, wakeup.into()) != 0
            && !(*event).is_reminder()
            && let Some(globals) = GLOBALS.get_ptr_mut(0)
        {
            Atomic::new(&raw mut (*globals).events_dropped).add(1);
        }
    }
}

/// Each launch has its share of the urgent buffer. Racing processes can get a little more.
///
/// # Safety
/// As for [`send`].
#[inline(always)]
unsafe fn send_urgently(event: *mut Header, len: u64) -> bool {
    // SAFETY: `event` is valid for `len` bytes, and a hash map's value stays allocated while the
    // program runs.
    unsafe {
        let Some(launch) = LAUNCHES.get_ptr_mut(bpf::load(&(*event).actor.cgroup)) else {
            return false;
        };
        let (launch, second) = (&mut *launch, ((*event).time >> 30) as u32);
        let earlier = if launch.stopped_in == second { launch.stopped } else { 0 };
        (launch.stopped, launch.stopped_in) = (earlier + 1, second);
        let is_sent = earlier < URGENT_PER_SECOND
            && helper::bpf_ringbuf_output(
                maps::handle(&URGENT),
                event.cast(),
                len,
                BPF_RB_FORCE_WAKEUP.into(),
            ) == 0;
        if !is_sent {
            launch.has_overflowed = 1;
        }
        is_sent
    }
}
