//! Which run an action belongs to, and what its verdict and its cost do to that run.

use core::ops::ControlFlow::{Break, Continue};

use aya_ebpf::helpers::generated as helper;
use firewall_common::event::Header;
use firewall_common::state::{Launch, SkillCounters};
use firewall_common::tables::{Binding, PAGE_SIZE, Rule};
use firewall_common::verdict::{Mode, RuleVerdict, Verdict, conclude};

use crate::bpf::{self, Atomic};
use crate::maps::{ACCOUNTS, GLOBALS, LAUNCHES, SKILLS, Tables};

/// How deep in the hierarchy the cgroup root may be. The self-test fails on a deeper one.
const MAX_ROOT_DEPTH: i32 = 24;

/// The id of the `<root>/<skill>/<run>` cgroup above a cgroup, which is given by its ancestor at
/// each depth. `None` outside the root; 0 inside it but in no run.
#[inline(always)]
pub fn find_cgroup(ancestor: impl Fn(i32) -> u64) -> Option<u64> {
    let root = GLOBALS.get(0)?.root_cgroup;
    // The agent cannot tell the root's depth from inside a cgroup namespace, so search for it.
    for depth in 1..=MAX_ROOT_DEPTH {
        match ancestor(depth) {
            0 => break,
            id if id == root => return Some(ancestor(depth + 2)),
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

/// Read this before the tables: the agent changes them first, so a verdict is never remembered
/// under an epoch newer than the tables that gave it.
#[inline(always)]
pub fn epoch() -> u64 {
    GLOBALS.get(0).map_or(u64::MAX, |globals| bpf::load(&globals.epoch))
}

/// Whether a passing action is paid for, or only tried against the cap.
#[derive(Clone, Copy, PartialEq)]
pub enum Payment {
    Charge,
    Quote,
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
        let launch = LAUNCHES.get_ptr_mut(cgroup)?;
        let tables = Tables::live()?;
        // SAFETY: a hash map's value stays allocated while the program runs.
        let slot = unsafe { (*launch).skill };
        let binding: &Binding = tables.record(slot.wrapping_mul(PAGE_SIZE as u32))?;
        (binding.bound != 0).then_some(Self { tables, binding, launch })
    }

    #[inline(always)]
    fn launch(&self) -> &Launch {
        // SAFETY: as in `find`.
        unsafe { &*self.launch }
    }

    #[inline(always)]
    pub fn skill(&self) -> u32 {
        self.launch().skill
    }

    #[inline(always)]
    pub fn mode(&self) -> Mode {
        Mode::from_byte(bpf::load(&self.binding.mode))
    }

    /// Keeps the verdict on the launched command, from which `skillwall run` takes its exit code.
    #[inline(always)]
    pub fn note_exec(&self, verdict: Verdict) {
        if self.launch().first_exec == 0 {
            // SAFETY: as in `find`; before its first exec, a launch is one thread.
            unsafe { (*self.launch).first_exec = Launch::encode_first_verdict(verdict) };
        }
    }

    /// Completes `header` with the verdict on an action that matched `rule`, and tells whether it
    /// passes. The check of the cap and the charge are one atomic step.
    #[inline(never)]
    pub fn settle(&self, rule: &Rule, cost: u64, payment: Payment, header: &mut Header) -> bool {
        header.rule = rule.tag;
        header.mode = bpf::load(&self.binding.mode);
        header.verdict = Verdict::Deny as u8;
        let Some(account) = ACCOUNTS.get_ptr_mut(self.launch().account) else { return false };
        // SAFETY: it is a map value.
        let account = unsafe { Atomic::new(account) };
        let due = if payment == Payment::Charge { cost } else { 0 };

        // A round is lost only to another CPU's charge, so the bound is never reached.
        bpf::repeat(1 << 20, |_| {
            let spent = account.get();
            let total = spent.saturating_add(cost);
            let asked = RuleVerdict::from_byte(rule.verdict);
            let over_cap = asked == RuleVerdict::CapCost && total > rule.cap;
            let verdict = conclude(asked, over_cap, rule.shadow != 0, Mode::from_byte(header.mode));
            if verdict.passes() && due != 0 && !account.replace(spent, total) {
                return Continue(());
            }
            header.over_cap = over_cap.into();
            header.verdict = verdict as u8;
            Break(())
        });

        let passes = Verdict::from_byte(header.verdict).passes();
        if passes
            && due != 0
            && let Some(skill) = SKILLS.get_ptr_mut(self.skill())
        {
            let [coarse, fine] = SkillCounters::split_spend(due);
            // SAFETY: both are words of a map value.
            unsafe {
                Atomic::new(&raw mut (*skill).spend[0]).add(coarse);
                Atomic::new(&raw mut (*skill).spend[1]).add(fine);
            }
        }
        passes
    }
}
