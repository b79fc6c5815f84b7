//! The steps that all network hooks share: find the rule, settle the cost, report.

use firewall_common::event::{Deed, Fault, Hold};
use firewall_common::protocol::greeting::Claim;
use firewall_common::state::UNKNOWN_SKILL;
use firewall_common::tables::{Builtin, Rule};
use firewall_common::verdict::{RuleVerdict, Verdict};

use super::case::Case;
use super::hold;
use super::rules::{self, View, walk_own};
use crate::bpf::{self, verified_once};
use crate::maps::Tables;
use crate::run::Run;
use crate::{docket, report};

/// Judges, charges and reports the use of the destination in `case`.
#[inline(always)]
pub fn judge(case: &mut Case) -> bool {
    judge_egress(case) != 0
}

verified_once! {
    fn judge_egress(case: &mut Case) -> u32 {
        decide::<false>(case).into()
    }
}

verified_once! {
    /// Judges what is sent to port 53, and gives 1 if it passes.
    pub fn judge_question(case: &mut Case) -> u32 {
        decide::<true>(case).into()
    }
}

#[inline(always)]
fn decide<const IS_QUESTION: bool>(case: &mut Case) -> bool {
    let rule_for = |case: &mut Case, run: &Run| {
        case.view = View::of(run, case.docket.narrowing);
        if IS_QUESTION { rule_for_question(case, run) } else { rule_for_use(case, run) }
    };
    if IS_QUESTION {
        (case.usage.may_ask, case.event.header.action, case.event.header.hold) =
            (1, 0, Hold::None as u8);
    }
    let cgroup = case.event.header.actor.cgroup;
    if !Tables::live().is_some_and(|tables| docket::gather(case, tables, cgroup, rule_for)) {
        return fail(case);
    }
    if case.usage.paid_under != 0 && case.usage.paid_under != case.docket.tag {
        (case.docket.actions, case.usage.is_action) = (1, 1);
    }
    let passes = docket::settle(&mut case.docket, &mut case.event.header) != 0
        || case.event.header.verdict == Verdict::PendingApproval as u8 && hold::appeal(case);
    let (usage, docket) = (&case.usage, &case.docket);
    let is_news = if passes {
        docket.rules_object & !usage.is_warned | usage.is_action & docket.is_logged != 0
            || case.event.header.hold != Hold::None as u8
    } else {
        usage.is_accepted & usage.is_warned == 0
    };
    if is_news {
        case.send(docket.reported_as);
    }
    passes
}

#[inline(always)]
fn fail(case: &mut Case) -> bool {
    if case.event.deed == Deed::Listen as u8 {
        // Anyone can knock, so it is told once.
        case.docket.rules_object = 1;
        (case.event.to, case.event.header.mid_flow) = (case.usage.exposed, 0);
        case.name.set_len(0);
        return case.usage.is_warned == 0 && case.refuse(Fault::Unlisted);
    }
    let is_known = report::slot_of(case.event.header.actor.cgroup) != UNKNOWN_SKILL;
    case.refuse(if is_known { Fault::Internal } else { Fault::UnknownRun })
}

#[inline(always)]
fn rule_for_use(case: &mut Case, run: &Run) -> Option<u32> {
    let (tables, binding) = (run.tables, run.binding);
    if case.usage.is_accepted == 0 {
        if case.event.to.is_dns() {
            let is_resolver = rules::is_resolver(case) != 0;
            case.rule =
                binding.policy.builtin(if is_resolver { Builtin::Pass } else { Builtin::StrayDns });
        } else if rules::locate(case) == 0 {
            return None;
        } else if binding.has_names() {
            by_names(case, run)?;
        } else {
            case.rule = rules::first_rule(case);
        }
        let rule: &Rule = tables.record(bpf::load(&case.rule))?;
        if case.usage.is_vetted == 0 || !RuleVerdict::from_byte(rule.verdict).is_restrictive() {
            return Some(case.rule);
        }
        if rule.shadow != 0 {
            return Some(binding.policy.builtin(Builtin::Pass));
        }
    }
    // It arrives unasked.
    if case.usage.exposed.port != 0 && rules::may_listen(case) == 0 {
        case.event.deed = Deed::Listen as u8;
        return None;
    }
    Some(binding.policy.builtin(Builtin::Pass))
}

/// The learned name gives the rule. What the greeting claims is then a second opinion, which can
/// stop the flow or put it under a cost, but never admit it: the client chooses those bytes.
#[inline(always)]
fn by_names(case: &mut Case, run: &Run) -> Option<()> {
    walk_own!(case, name);
    case.rule = rules::first_rule(case);
    case.names_matter |= rules::names_matter(case);
    match Claim::from_byte(case.usage.claim) {
        _ if denies(run, case.rule)? => return Some(()),
        Claim::None => return Some(()),
        Claim::Nameless => case.walk.facts = run.binding.names.unlisted,
        Claim::Hidden => case.walk.facts = run.binding.names.hidden,
        Claim::Name => _ = walk_own!(case, claimed),
    }
    let second = rules::first_rule(case);
    let (learned, claimed): (&Rule, &Rule) =
        (run.tables.record(case.rule)?, run.tables.record(second)?);
    let is_dearer = !claimed.is_plain() && (learned.is_plain() || second < case.rule);
    // What is held may be approved, which must not carry it past the denial of another name.
    let is_taken = if is_restrictive(run, case.rule)? {
        denies(run, second)?
    } else {
        is_restrictive(run, second)? || is_dearer && case.usage.claim == Claim::Name as u8
    };
    if is_taken {
        (case.rule, case.event.claim) = (second, case.usage.claim);
    }
    Some(())
}

#[inline(always)]
fn denies(run: &Run, rule: u32) -> Option<bool> {
    Some(run.tables.record::<Rule>(rule)?.verdict == RuleVerdict::Deny as u8)
}

#[inline(always)]
pub fn is_restrictive(run: &Run, rule: u32) -> Option<bool> {
    Some(RuleVerdict::from_byte(run.tables.record::<Rule>(rule)?.verdict).is_restrictive())
}

#[inline(always)]
fn rule_for_question(case: &mut Case, run: &Run) -> Option<u32> {
    let policy = &run.binding.policy;
    if rules::is_resolver(case) == 0 {
        return Some(policy.builtin(Builtin::StrayDns));
    }
    if case.event.deed != Deed::Lookup as u8 {
        return Some(policy.builtin(Builtin::NotDns));
    }
    walk_own!(case, name);
    Some(match rules::against_question(case) {
        0 => policy.builtin(Builtin::Pass),
        rule => rule,
    })
}
