//! From a matched rule to a verdict. The kernel and the evaluator both call [`conclude`].

use crate::byte_enum;

byte_enum! {
    /// What happened to an action.
    Verdict else Deny {
        Allow = 0 "allow",
        Audit = 1 "audit",
        Deny = 2 "deny",
        PendingApproval = 3 "pending_approval",
        /// A tool call passed with its arguments redacted.
        Sanitize = 4 "sanitize",
    }
}

byte_enum! {
    /// What a rule asks for.
    RuleVerdict else Deny {
        Allow = 0 "allow",
        Audit = 1 "audit",
        Deny = 2 "deny",
        PendingApproval = 3 "pending_approval",
        CapCost = 4 "cap_cost",
        Sanitize = 5 "sanitize",
    }
}

byte_enum! {
    /// How far a skill is trusted, whatever its policy says. The greater is the stricter.
    #[derive(PartialOrd, Ord)]
    Mode else Block {
        Allow = 0 "allow",
        Quarantine = 1 "quarantine",
        Block = 2 "block",
    }
}

byte_enum! {
    /// The kind of action that is judged. The kernel sees the first two.
    Stage else Egress {
        Egress = 0 "egress",
        Exec = 1 "exec",
        Inbound = 2 "inbound",
        Response = 3 "response",
        Mcp = 4 "mcp",
        /// No action, but news of a skill.
        Skill = 5 "skill",
    }
}

impl Stage {
    /// Whether nothing but a tool call has it.
    pub const fn is_for_tools(self) -> bool {
        matches!(self, Self::Inbound | Self::Response | Self::Mcp)
    }
}

impl Verdict {
    /// Of two verdicts on one action, the more severe stands.
    #[inline(always)]
    pub const fn severity(self) -> u32 {
        match self {
            Self::Allow => 0,
            Self::Audit => 1,
            Self::Sanitize => 2,
            Self::PendingApproval => 3,
            Self::Deny => 4,
        }
    }

    #[inline(always)]
    pub const fn passes(self) -> bool {
        matches!(self, Self::Allow | Self::Audit | Self::Sanitize)
    }
}

impl RuleVerdict {
    /// The verdict of the rules alone, before shadow mode and the skill's mode.
    #[inline(always)]
    pub const fn resolve(self, over_cap: bool) -> Verdict {
        match self {
            Self::Allow => Verdict::Allow,
            Self::Audit => Verdict::Audit,
            Self::CapCost if !over_cap => Verdict::Allow,
            Self::PendingApproval => Verdict::PendingApproval,
            // There is nothing to redact in a connection or a program start.
            Self::Deny | Self::CapCost | Self::Sanitize => Verdict::Deny,
        }
    }

    /// Whether the rule stops whatever it matches. A fact that the kernel cannot establish, such
    /// as the path of a program in memory, satisfies the conditions of these rules and no others.
    pub const fn is_restrictive(self) -> bool {
        !self.resolve(false).passes()
    }
}

/// Applies the cap, then shadow mode, then the skill's mode, which shadow does not soften.
#[inline(always)]
pub const fn conclude(rule: RuleVerdict, over_cap: bool, shadow: bool, mode: Mode) -> Verdict {
    let mut verdict = rule.resolve(over_cap);
    if shadow && !verdict.passes() {
        verdict = Verdict::Audit;
    }
    match (mode, verdict) {
        (Mode::Allow, _) => verdict,
        (Mode::Block, _) | (Mode::Quarantine, Verdict::Deny) => Verdict::Deny,
        (Mode::Quarantine, _) => Verdict::PendingApproval,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shadow_softens_the_rules_but_not_the_mode() {
        use {Mode as M, RuleVerdict as R, Verdict as V};
        for (rule, over_cap, shadow, mode, expected) in [
            (R::CapCost, false, false, M::Allow, V::Allow),
            (R::CapCost, true, false, M::Allow, V::Deny),
            (R::CapCost, true, true, M::Allow, V::Audit),
            (R::Allow, false, true, M::Allow, V::Allow),
            (R::PendingApproval, false, true, M::Allow, V::Audit),
            (R::Allow, false, true, M::Block, V::Deny),
            (R::Audit, false, false, M::Quarantine, V::PendingApproval),
            (R::Deny, false, false, M::Quarantine, V::Deny),
            (R::Deny, false, true, M::Quarantine, V::PendingApproval),
        ] {
            assert_eq!(conclude(rule, over_cap, shadow, mode), expected, "{rule} {shadow} {mode}");
        }
    }

    #[test]
    fn a_byte_that_is_no_variant_fails_closed() {
        assert_eq!(Verdict::from_byte(200), Verdict::Deny);
        assert_eq!(RuleVerdict::from_byte(200), RuleVerdict::Deny);
        assert_eq!(Mode::from_byte(200), Mode::Block);
    }
}
