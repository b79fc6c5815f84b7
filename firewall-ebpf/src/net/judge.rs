//! The one step that all network hooks share: find the rule, settle the cost, report.

use firewall_common::event::{EgressEvent, Fault};
use firewall_common::tables::Image;
use firewall_common::verdict::{Mode, RuleVerdict};

use super::{refuse, send};
use crate::run::{Payment, Run};

/// What is being judged.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Usage {
    /// Of payload.
    pub bytes: u32,
    /// How many connections or datagrams to pay for.
    pub actions: u32,
    /// Set if it is an event even when it passes.
    pub is_action: u8,
    /// Set if it has been logged that the rules object to this flow.
    pub is_warned: u8,
    /// Set if only a cap or the skill's mode can stop it.
    pub is_vetted: u8,
}

impl Usage {
    pub const ONE_ACTION: Self =
        Self { bytes: 0, actions: 1, is_action: 1, is_warned: 0, is_vetted: 0 };
}

#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Outcome(u32);

impl Outcome {
    const STOPPED: Self = Self(0);

    #[inline(always)]
    fn new(passes: bool, is_free: bool, rules_object: bool) -> Self {
        Self(u32::from(passes) | u32::from(is_free) << 1 | u32::from(rules_object) << 2)
    }

    #[inline(always)]
    pub fn passes(self) -> bool {
        self.0 & 1 != 0
    }

    /// Whether the further packets of a flow under this rule need no attention.
    #[inline(always)]
    pub fn is_free(self) -> bool {
        self.0 & 2 != 0
    }

    /// Whether the rules stop it, so that it passes only in shadow mode.
    #[inline(always)]
    pub fn rules_object(self) -> bool {
        self.0 & 4 != 0
    }
}

/// Judges, charges and reports `usage` of the destination in `event`.
#[inline(always)]
pub fn judge(event: &mut EgressEvent, usage: Usage) -> Outcome {
    // SAFETY: both point to live values.
    Outcome(unsafe { judge_egress(event, &usage) })
}

/// Exported, which makes it a global function: the verifier walks it once, and not again for each
/// path that leads here. Such a function takes pointers that may be null, and returns a number.
#[unsafe(no_mangle)]
#[inline(never)]
unsafe extern "C" fn judge_egress(event: *mut EgressEvent, usage: *const Usage) -> u32 {
    // SAFETY: each is null or valid.
    match unsafe { (event.as_mut(), usage.as_ref()) } {
        (Some(event), Some(usage)) => decide(event, usage).0,
        _ => Outcome::STOPPED.0,
    }
}

#[inline(always)]
fn decide(event: &mut EgressEvent, usage: &Usage) -> Outcome {
    let Some(run) = Run::find(event.header.actor.cgroup) else {
        refuse(None, event, Fault::UnknownRun);
        return Outcome::STOPPED;
    };
    let Some(rule) = run.tables.egress_rule(run.binding, &event.to) else {
        refuse(Some(&run), event, Fault::Internal);
        return Outcome::STOPPED;
    };
    let asked = RuleVerdict::from_byte(rule.verdict);
    if usage.is_vetted != 0 && asked.is_restrictive() {
        return Outcome::new(run.mode() == Mode::Allow, false, false);
    }

    let actions = rule.per_action * u64::from(usage.actions);
    let cost = rule.transfer_cost(usage.bytes).saturating_add(actions);
    let passes = run.settle(rule, cost, Payment::Charge, &mut event.header);
    // In shadow mode spend goes past a cap. That is no objection to the packets that close a flow.
    let is_empty = usage.bytes | usage.actions == 0;
    let rules_object = !asked.resolve(event.header.over_cap != 0 && !is_empty).passes();
    let is_news = rules_object && usage.is_warned == 0;
    if !passes || is_news || (usage.is_action != 0 && rule.unlogged == 0) {
        send(Some(&run), event);
    }
    Outcome::new(passes, rule.per_megabyte == 0 && asked != RuleVerdict::CapCost, rules_object)
}
