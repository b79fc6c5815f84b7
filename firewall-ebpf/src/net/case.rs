//! The working memory of one network action: the stack has 512 bytes, and loops keep their state
//! in a map.

use aya_ebpf::btf_maps::PerCpuArray;
use aya_ebpf::macros::btf_map;
use bytemuck::Zeroable;
use firewall_common::destination::Destination;
use firewall_common::event::{EgressEvent, Fault, Hold};
use firewall_common::lookup::{Place, Walk};
use firewall_common::name::Name;
use firewall_common::protocol::answer::Answer;
use firewall_common::protocol::greeting::Claim;
use firewall_common::protocol::question::Question;
use firewall_common::state::{Flow, SocketGrant};
use firewall_common::verdict::Stage;

use super::header::{Packet, Span};
use super::learned::Shelf;
use super::rules::View;
use crate::bpf::{self, Atomic};
use crate::docket::Docket;
use crate::{report, run};

/// A hook can be preempted, or interrupted by a packet, so a CPU may have several under way.
const CASES_PER_CPU: usize = 8;

#[btf_map]
static CASES: PerCpuArray<Case, CASES_PER_CPU> = PerCpuArray::new();

/// What is being judged, besides the bytes and the actions in the docket.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub struct Usage {
    /// The run's own end of an arriving packet, if that is not on loopback.
    pub exposed: Destination,
    /// If it is not 0 and the rules have another tag, the connection is paid for again.
    pub paid_under: u64,
    /// The fingerprint under which its flow was approved, or 0.
    pub approved: u64,
    /// Set if it is an event even when it passes.
    pub is_action: u8,
    /// Set if it has been logged that the rules object to this flow.
    pub is_warned: u8,
    /// Set if only a cap or the skill's mode can stop it.
    pub is_vetted: u8,
    /// Set for a listener and its connections, to which no rule applies.
    pub is_accepted: u8,
    /// A [`Claim`]. Where that is a name, it is in [`Case::claimed`].
    pub claim: u8,
    /// Set if a person can be asked about it, though it is no new action.
    pub may_ask: u8,
    reserved: [u8; 2],
}

#[repr(C)]
pub struct Case {
    busy: u64,
    index: u64,
    pub usage: Usage,
    pub event: EgressEvent,
    /// The name that is judged, and sent with the event.
    pub name: Name,
    pub claimed: Name,
    pub docket: Docket,
    /// Out: set if a name can change the verdict.
    pub names_matter: u32,
    /// What a loop has found so far.
    pub rule: u32,
    pub passes: u32,
    pub rank: u64,
    pub view: View,
    pub place: Place,
    pub walk: Walk,

    pub shelf: Shelf,
    pub packet: Packet,
    pub span: Span,
    pub question: Question,
    pub answer: Answer,
    pub grant: SocketGrant,
}

impl AsMut<Docket> for Case {
    #[inline(always)]
    fn as_mut(&mut self) -> &mut Docket {
        &mut self.docket
    }
}

impl Case {
    /// Gives the verdict of `judge`, or a denial if no case is free.
    #[inline(always)]
    pub fn with(judge: impl FnOnce(&mut Self) -> bool) -> bool {
        let index = claim_case();
        let Some(case) = CASES.get_ptr_mut(index) else { return false };
        // SAFETY: `busy` makes the value ours, and the hook stays on its CPU.
        let case = unsafe { &mut *case };
        (case.usage, case.event) = (Usage::zeroed(), EgressEvent::zeroed());
        (case.docket.bytes, case.docket.actions, case.names_matter) = (0, 0, 0);
        case.event.header.stage = Stage::Egress as u8;
        case.index = index.into();
        case.name.set_len(0);
        let passes = judge(case);
        // SAFETY: it is a word of a map value.
        unsafe { Atomic::new(&raw mut case.busy) }.set(0);
        passes
    }

    /// [`Self::with`], for a system call of the current process.
    #[inline(always)]
    pub fn of_syscall(judge: impl FnOnce(&mut Self) -> bool) -> bool {
        Self::with(
            #[inline(always)]
            |case| {
                report::name_current(
                    &mut case.event.header.actor,
                    run::current_cgroup().unwrap_or(0),
                );
                judge(case)
            },
        )
    }

    /// The same case, as the verifier knows it in its map. Linux 6.1 takes no key or value from
    /// the argument of a function that it verifies by itself.
    #[inline(always)]
    pub fn in_map(&mut self) -> Option<&mut Self> {
        // SAFETY: it is `self`, which stays borrowed.
        CASES.get_ptr_mut(self.index as u32).map(|case| unsafe { &mut *case })
    }

    #[inline(always)]
    pub fn send(&mut self, skill: u32) {
        if self.event.claim == Claim::Name as u8 {
            bpf::assign(&mut self.name, &self.claimed);
        }
        let len = size_of::<EgressEvent>() as u64 + 1 + u64::from(self.name.len());
        // SAFETY: the name follows the event with no gap.
        unsafe { report::send(skill, (&raw mut self.event).cast(), len) }
    }

    /// Keeps in a datagram socket what its later packets need of this verdict.
    #[inline(always)]
    pub fn leave_marks(&self, flow: &mut Flow) {
        if self.docket.rules_object != 0 {
            flow.warned = 1;
        }
        if self.event.header.hold == Hold::Approved as u8 {
            flow.action = self.event.header.action;
        }
    }

    /// Denies for a cause that is not a rule.
    #[inline(never)]
    pub fn refuse(&mut self, fault: Fault) -> bool {
        report::fail(&mut self.event.header, fault);
        self.send(report::slot_of(self.event.header.actor.cgroup));
        false
    }
}

/// The index of a case that is now busy. It is past the last if there is none.
/// It is exported for the reason that `verified_once` gives.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn claim_case() -> u32 {
    let claim = |&index: &u32| {
        // SAFETY: it is a word of a map value.
        CASES
            .get_ptr_mut(index)
            .is_some_and(|case| unsafe { Atomic::new(&raw mut (*case).busy) }.replace(0, 1))
    };
    (0..CASES_PER_CPU as u32).find(claim).unwrap_or(u32::MAX)
}
