//! Which run an action belongs to.

use aya_ebpf::helpers::generated as helper;
use firewall_common::state::{Launch, MAX_CGROUP_DEPTH};
use firewall_common::tables::{Binding, PAGE_SIZE, SILENT};
use firewall_common::verdict::Verdict;

use crate::bpf::{self, verified_once};
use crate::maps::{GLOBALS, LAUNCHES, Tables};
use crate::report;

/// The id of the `<root>/<skill>/<run>` cgroup or the workload above a cgroup, which is given by its
/// ancestor at each depth. `None` outside them; 0 inside the root but in no run.
#[inline(always)]
pub fn find_cgroup(ancestor: impl Fn(i32) -> u64) -> Option<u64> {
    let globals = GLOBALS.get(0)?;
    let (root, has_workloads) = (globals.root_cgroup, globals.has_workloads != 0);
    // The agent cannot tell the root's depth from inside a cgroup namespace, so search for it.
    for depth in 1..=MAX_CGROUP_DEPTH as i32 {
        match ancestor(depth) {
            0 => break,
            id if id == root => return Some(ancestor(depth + 2)),
            id if has_workloads && LAUNCHES.get_ptr(id).is_some() => return Some(id),
            _ => {}
        }
    }
    None
}

/// [`find_cgroup`] for the current process.
#[inline(always)]
pub fn current_cgroup() -> Option<u64> {
    // SAFETY: takes a number.
    find_cgroup(|depth| unsafe { helper::bpf_get_current_ancestor_cgroup_id(depth) })
}

verified_once! {
    /// 1 if the agent has freed the workload in `cgroup` since [`current_cgroup`] found it. A hook
    /// that is not on the cgroup asks this before it denies for want of a launch.
    pub fn is_freed(cgroup: &mut u64) -> u32 {
        (LAUNCHES.get_ptr(*cgroup).is_none() && current_cgroup().is_none()).into()
    }
}

/// Read this before the tables: the agent changes them first, so a verdict is never remembered
/// under an epoch newer than the tables that gave it.
#[inline(always)]
pub fn epoch() -> u64 {
    GLOBALS.get(0).map_or(u64::MAX, |globals| bpf::load(&globals.epoch))
}

#[derive(Clone, Copy)]
pub struct Run {
    pub tables: Tables,
    pub binding: &'static Binding,
    launch: *mut Launch,
}

impl Run {
    #[inline(always)]
    pub fn find(cgroup: u64) -> Option<Self> {
        Self::find_in(Tables::live()?, cgroup, 0)
    }

    /// Bound to the slot `narrowing`, unless that is 0.
    #[inline(always)]
    pub fn find_in(tables: Tables, cgroup: u64, narrowing: u32) -> Option<Self> {
        let launch = LAUNCHES.get_ptr_mut(cgroup)?;
        // SAFETY: a hash map's value stays allocated while the program runs.
        let slot = if narrowing == 0 { unsafe { (*launch).skill } } else { narrowing };
        let binding: &Binding = tables.record(slot.wrapping_mul(PAGE_SIZE as u32))?;
        (binding.bound != 0).then_some(Self { tables, binding, launch })
    }

    #[inline(always)]
    pub fn launch(&self) -> &Launch {
        // SAFETY: as in `find`.
        unsafe { &*self.launch }
    }

    #[inline(always)]
    pub fn mode(&self) -> u8 {
        self.launch().mode_under(bpf::load(&self.binding.mode))
    }

    /// The slot of the manifest that holds it too, or 0.
    #[inline(always)]
    pub fn narrowing(&self) -> u32 {
        match self.binding.narrowing {
            0 => 0,
            first => u32::from(first) + (self.launch().is_online & 1),
        }
    }

    /// The slot under which its actions are reported.
    #[inline(always)]
    pub fn reported_as(&self) -> u32 {
        if self.binding.bound != SILENT { self.launch().skill } else { report::NOBODY }
    }

    /// Keeps the verdict on the launched command, from which `skillwall run` takes its exit code.
    #[inline(always)]
    pub fn note_exec(&self, verdict: Verdict) {
        if self.launch().first_exec == 0 {
            // SAFETY: as in `find`; before its first exec, a launch is one thread.
            unsafe { (*self.launch).first_exec = Launch::encode_first_verdict(verdict) };
        }
    }
}
