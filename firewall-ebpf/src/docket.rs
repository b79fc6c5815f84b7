//! From rules to one verdict, and its cost. A nested launch is bound by each launch around it, so an
//! action has a rule and an account at each level. An untrusted skill's manifest is a level too.

use core::ops::ControlFlow::{self, Break, Continue};

use firewall_common::event::Header;
use firewall_common::name::within;
use firewall_common::state::{MAX_DEPTH, SkillCounters};
use firewall_common::tables::Rule;
use firewall_common::verdict::{Mode, RuleVerdict, Verdict, conclude};

use crate::appeal::Printer;
use crate::bpf::{self, Atomic, verified_once};
use crate::maps::{ACCOUNTS, SKILLS, Tables};
use crate::run::Run;

const MAX_LEVELS: usize = 2 * MAX_DEPTH;

#[repr(C)]
struct Level {
    rule: Rule,
    paid: u64,
    account: u32,
    skill: u32,
    mode: u8,
    /// Set if it has the account of the level before, so that an action is paid for once.
    is_shared: u8,
    /// How many launches are inside its own.
    depth: u8,
}

#[repr(C)]
pub struct Docket {
    levels: [Level; MAX_LEVELS],
    /// The launch to add next; 0 once all are there.
    next: u64,
    /// The slot to add for that launch, if it is the turn of its manifest; else 0.
    pub narrowing: u32,
    depth: u32,
    /// Stands for all the rules.
    pub tag: u64,
    /// What the levels of the current account cost so far.
    covered: u64,
    /// The slot under which the action is reported.
    pub reported_as: u32,
    len: u32,
    settled: u32,
    /// How much the verdict in the header deserves to be the one that is told.
    weight: u32,
    /// In: bytes of payload, and connections, datagrams or programs.
    pub bytes: u32,
    pub actions: u32,
    /// In: set if nothing is to be charged.
    pub is_quote: u8,
    /// Whether it is an event even when it passes.
    pub is_logged: u8,
    /// Whether the further packets of a flow under these rules need no attention.
    pub is_free: u8,
    /// Whether a rule stops it, so that it passes only in shadow mode.
    pub rules_object: u8,
    /// In: set if a person has approved it.
    pub is_approved: u32,
    pub printer: Printer,
}

/// Fills the docket of `work` with the offset of a rule for the launch in `cgroup`, and for each
/// around it. False if a launch is unknown or has no rule.
#[inline(always)]
pub fn gather<W: AsMut<Docket>>(
    work: &mut W,
    tables: Tables,
    cgroup: u64,
    rule_for: impl Fn(&mut W, &Run) -> Option<u32>,
) -> bool {
    let docket = work.as_mut();
    (docket.next, docket.len, docket.tag) = (cgroup, 0, 0);
    (docket.narrowing, docket.depth, docket.is_approved) = (0, 0, 0);
    (docket.is_quote, docket.is_logged, docket.is_free, docket.rules_object) = (0, 0, 1, 0);
    let again = &mut *work;
    bpf::repeat(MAX_LEVELS as u32, move |_| {
        let Docket { next, narrowing, .. } = *again.as_mut();
        let Some(run) = Run::find_in(tables, next, narrowing) else { return Break(()) };
        match rule_for(again, &run).and_then(|rule| tables.record(rule)) {
            Some(rule) if again.as_mut().add(&run, rule) => Continue(()),
            _ => Break(()),
        }
    });
    let docket = work.as_mut();
    docket.next == 0 && docket.len != 0
}

verified_once! {
    /// Completes `header` with the strictest verdict, and gives 1 if it passes. At each level, the
    /// check of the cap and the charge are one atomic step.
    pub fn settle(docket: &mut Docket, header: &mut Header) -> u32 {
        (docket.settled, docket.weight, docket.covered) = (0, 0, 0);
        // A round is lost only to another CPU's charge, so the bound is never reached.
        bpf::repeat(1 << 20, |_| docket.settle_next(header));
        if docket.settled < docket.len {
            header.verdict = Verdict::Deny as u8;
        }
        let passes = Verdict::from_byte(header.verdict).passes();
        if docket.covered != 0 || docket.len > 1 {
            bpf::repeat(docket.len, |level| docket.close(level, header));
        }
        passes.into()
    }
}

impl Docket {
    /// Tells whether there is a further level.
    #[inline(never)]
    fn add(&mut self, run: &Run, rule: &Rule) -> bool {
        let (launch, mode) = (run.launch(), run.mode());
        let before = self.levels[within::<MAX_LEVELS>(self.len.wrapping_sub(1))].account;
        let is_shared = u8::from(self.len != 0 && before == launch.account);
        if self.len == 0 {
            self.reported_as = run.reported_as();
        }
        let level = &mut self.levels[within::<MAX_LEVELS>(self.len)];
        // Its last words are reserved.
        let (from, to): (&[u64; 8], &mut [u64; 8]) =
            (bytemuck::cast_ref(rule), bytemuck::cast_mut(&mut level.rule));
        to[..5].copy_from_slice(&from[..5]);
        (level.account, level.skill) = (launch.account, launch.skill);
        (level.paid, level.mode, level.is_shared) = (0, mode, is_shared);
        (level.depth, self.narrowing) = (self.depth as u8, run.narrowing());
        (self.len, self.tag) = (self.len + 1, self.tag.rotate_left(1) ^ rule.tag);
        // Nothing is more severe than a block.
        if self.narrowing == 0 || mode == Mode::Block as u8 {
            (self.next, self.narrowing, self.depth) = (launch.parent, 0, self.depth + 1);
        }
        self.is_logged |= rule.unlogged ^ 1;

        let asked = RuleVerdict::from_byte(rule.verdict);
        if rule.per_megabyte != 0 || asked == RuleVerdict::CapCost {
            self.is_free = 0;
        }
        // So that no level pays for what another is sure to stop.
        if !conclude(asked, false, rule.shadow != 0, Mode::from_byte(mode)).passes() {
            self.is_quote = 1;
        }
        self.next != 0
    }

    #[inline(always)]
    fn settle_next(&mut self, header: &mut Header) -> ControlFlow<()> {
        let level = &mut self.levels[within::<MAX_LEVELS>(self.settled)];
        let Some(account) = ACCOUNTS.get_ptr_mut(level.account) else { return Break(()) };
        // SAFETY: it is a map value.
        let (account, rule) = (unsafe { Atomic::new(account) }, &level.rule);
        let whole = (rule.per_action * u64::from(self.actions))
            .saturating_add(rule.transfer_cost(self.bytes));
        let covered = self.covered * u64::from(level.is_shared);
        let cost = whole.saturating_sub(covered);

        let (spent, asked) = (account.get(), RuleVerdict::from_byte(rule.verdict));
        let total = spent.saturating_add(cost);
        let over_cap = asked == RuleVerdict::CapCost && total > rule.cap;
        let verdict = match conclude(asked, over_cap, rule.shadow != 0, Mode::from_byte(level.mode))
        {
            Verdict::PendingApproval if self.is_approved != 0 => Verdict::Allow,
            verdict => verdict,
        };
        if !verdict.passes() {
            self.is_quote = 1;
        } else if self.is_quote == 0 && cost != 0 {
            if !account.replace(spent, total) {
                return Continue(());
            }
            level.paid = total - spent;
        }

        // In shadow mode spend goes past a cap. That is no objection to the packets that close a flow.
        let objects = !asked.resolve(over_cap && self.bytes | self.actions != 0).passes();
        self.rules_object |= u8::from(objects);
        let weight =
            1 + 4 * verdict.severity() + 2 * u32::from(objects) + u32::from(rule.unlogged ^ 1);
        if weight > self.weight {
            (self.weight, header.level) = (weight, level.depth);
            (header.rule, header.mode) = (rule.tag, level.mode);
            (header.over_cap, header.verdict) = (over_cap.into(), verdict as u8);
        }
        (self.covered, self.settled) = (covered.saturating_add(cost), self.settled + 1);
        if self.settled < self.len { Continue(()) } else { Break(()) }
    }

    /// Counts a level's charge for its skill, or takes it back if a later level was over its cap.
    #[inline(always)]
    fn close(&self, level: u32, header: &Header) -> ControlFlow<()> {
        let level = &self.levels[within::<MAX_LEVELS>(level)];
        let [coarse, fine] = SkillCounters::split_spend(level.paid);
        // SAFETY: all are words of map values.
        unsafe {
            if !Verdict::from_byte(header.verdict).passes() {
                if let Some(account) = ACCOUNTS.get_ptr_mut(level.account) {
                    Atomic::new(account).add(level.paid.wrapping_neg());
                }
            } else if let Some(skill) = SKILLS.get_ptr_mut(level.skill) {
                Atomic::new(&raw mut (*skill).spend[0]).add(coarse);
                Atomic::new(&raw mut (*skill).spend[1]).add(fine);
            }
        }
        Continue(())
    }
}
