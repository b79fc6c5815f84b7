//! The lookups of `firewall_common::lookup`, each in a function of its own. That keeps the stack
//! within its 512 bytes, and the verifier's work to a sum where it would be a product.
//!
//! Such a function cannot be given a map, so each finds the tables again by the case's [`View`].

use core::ops::ControlFlow::{Break, Continue};

use firewall_common::destination::Key;
use firewall_common::lookup::{Lookup, Walk};
use firewall_common::name::Name;
use firewall_common::tables::{Binding, Image, PAGE_SIZE};

use super::case::Case;
use crate::bpf::{self, verified_once};
use crate::maps::{Inline, LAUNCHES, Tables};
use crate::run::Run;

/// In place of an offset, if the tables could not be read. No record is there.
pub const UNREADABLE: u32 = u32::MAX;

/// One skill or its manifest, in one generation of tables.
#[repr(C)]
pub struct View {
    image: u64,
    slot: u32,
}

impl View {
    #[inline(always)]
    pub fn of(run: &Run, narrowing: u32) -> Self {
        Self {
            image: run.tables.id(),
            slot: if narrowing == 0 { run.launch().skill } else { narrowing },
        }
    }

    #[inline(always)]
    fn open(&self) -> Option<(Tables, &'static Binding)> {
        let tables = Tables::with_id(self.image)?;
        Some((tables, tables.record(self.slot.wrapping_mul(PAGE_SIZE as u32))?))
    }
}

verified_once! {
    /// Fills the case's place from its destination. Gives 1 if it could.
    pub fn locate(case: &mut Case) -> u32 {
        let located = case.view.open().and_then(|(tables, binding)| tables.locate(binding, &case.event.to, &mut case.place));
        located.is_some().into()
    }
}

verified_once! {
    /// Gives 1 if the case's destination is a resolver.
    pub fn is_resolver(case: &mut Case) -> u32 {
        let tables = Tables::with_id(case.view.image);
        (tables.and_then(|tables| tables.is_resolver(case.event.to.address)) == Some(true)).into()
    }
}

/// [`is_resolver`], before any skill is asked.
#[inline(always)]
pub fn is_resolver_now(case: &mut Case) -> bool {
    case.view.image = Tables::live().map_or(0, Tables::id);
    is_resolver(case) != 0
}

verified_once! {
    /// Gives 1 if the skill or the pod lists the case's exposed port.
    pub fn may_listen(case: &mut Case) -> u32 {
        let (port, cgroup) = (case.usage.exposed.port, bpf::load(&case.event.header.actor.cgroup));
        // SAFETY: a hash map's value stays allocated while the program runs.
        if LAUNCHES.get_ptr(cgroup).is_some_and(|launch| unsafe { &(*launch).ports }.iter().any(|it| bpf::load(it) == port)) {
            return 1;
        }
        let port = Key::service(0, port);
        case.view.open().and_then(|(tables, binding)| tables.search(&binding.listen, port)).unwrap_or(0)
    }
}

verified_once! {
    /// Leaves the facts of `name` in the case's walk. Its stem is the name that the case claims.
    pub fn walk(case: &mut Case, name: &mut Name) -> u32 {
        case.walk.facts = UNREADABLE;
        let Some((tables, binding)) = case.view.open() else { return 0 };
        case.walk = Walk::new(&binding.names, name, case.claimed.len());
        let walk = &mut case.walk;
        bpf::repeat(name.len() + 1, move |_| match walk.step(&Inline(tables), &binding.names, name) {
            Some(true) => Continue(()),
            Some(false) => Break(()),
            None => {
                walk.facts = UNREADABLE;
                Break(())
            }
        });
        0
    }
}

verified_once! {
    /// The rule for the case's place, with the facts in its walk.
    pub fn first_rule(case: &mut Case) -> u32 {
        let Some((tables, binding)) = case.view.open() else { return UNREADABLE };
        let rule = match binding.has_names() {
            true => tables.rule_by_name(binding, &case.place, case.walk.facts),
            false => tables.rule_by_address(binding, &case.place),
        };
        rule.unwrap_or(UNREADABLE)
    }
}

verified_once! {
    /// Gives 0 only if no name can change the case's rule.
    pub fn names_matter(case: &mut Case) -> u32 {
        let matter = case.view.open().and_then(|(tables, binding)| tables.names_matter(binding, &case.place, case.rule));
        matter.unwrap_or(true).into()
    }
}

verified_once! {
    /// The rule that stops the question whose facts are in the case's walk, or 0.
    pub fn against_question(case: &mut Case) -> u32 {
        let Some((tables, binding)) = case.view.open() else { return UNREADABLE };
        case.rank = u64::MAX;
        bpf::repeat(binding.names.service_count, |service| {
            case.rank = case.rank.min(tables.rank_question(binding, case.walk.facts, service).unwrap_or(u64::MAX));
            if case.rank == 0 { Break(()) } else { Continue(()) }
        });
        case.rank as u32
    }
}

/// [`walk`], for a name that is part of the case.
macro_rules! walk_own {
    ($case:ident, $($member:ident).+) => {{
        let name = &raw mut $case.$($member).+;
        // SAFETY: `walk` only reads the name, and writes another member.
        $crate::net::rules::walk($case, unsafe { &mut *name })
    }};
}
pub(super) use walk_own;
