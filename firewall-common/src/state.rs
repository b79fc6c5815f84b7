//! The values of the pinned maps. They describe themselves, so that an agent can adopt running
//! skills from the pins alone.

use bytemuck::{Pod, Zeroable};

use crate::destination::Destination;
use crate::verdict::Verdict;
use crate::{assert_size, byte_enum};

pub const SKILL_SLOTS: usize = 4096;
/// The slot that counts the actions of processes that belong to no launch.
pub const UNKNOWN_SKILL: u32 = 0;
pub const MAX_LAUNCHES: usize = 32_768;
pub const EVENT_BUFFER_BYTES: usize = 4 << 20;
pub const NAME_BYTES: usize = 64;
pub const SESSION_BYTES: usize = 128;

/// The one value of `GLOBALS`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Globals {
    /// Rises after every change of tables or modes. An open flow is judged again when it has.
    pub epoch: u64,
    /// How many policies have been installed.
    pub generation: u64,
    /// The id of the cgroup under which every run lives.
    pub root_cgroup: u64,
    pub events_dropped: u64,
}
assert_size!(Globals, 32);

/// A value of `SKILLS`, by slot.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct SkillCounters {
    /// By the kernel's two stages, then by verdict.
    pub decisions: [[u64; 4]; 2],
    /// Millionths of a cent and billionths, summed apart: one counter of billionths would wrap
    /// within a skill's life.
    pub spend: [u64; 2],
    /// Padded with zeros; empty in a free slot.
    pub name: [u8; NAME_BYTES],
}
assert_size!(SkillCounters, 144);

impl SkillCounters {
    /// What to add to [`Self::spend`] for an amount in billionths of a cent.
    #[inline(always)]
    pub const fn split_spend(amount: u64) -> [u64; 2] {
        [amount / 1000, amount % 1000]
    }
}

/// A value of `LAUNCHES`, by the id of the cgroup that `skillwall run` was given.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Launch {
    pub skill: u32,
    /// An index into `ACCOUNTS`, which launches of one run share.
    pub account: u32,
    /// Written by the kernel; see [`Self::first_verdict`].
    pub first_exec: u32,
    /// The launched command, with its start time in clock ticks against the reuse of its id.
    pub leader: u32,
    pub leader_started: u64,
    pub run: [u8; NAME_BYTES],
    pub session: [u8; SESSION_BYTES],
}
assert_size!(Launch, 216);

impl Launch {
    #[inline(always)]
    pub const fn encode_first_verdict(verdict: Verdict) -> u32 {
        verdict as u32 + 1
    }

    /// The verdict on the launched command itself, once it has tried to start.
    pub fn first_verdict(&self) -> Option<Verdict> {
        self.first_exec.checked_sub(1).map(|byte| Verdict::from_byte(byte as u8))
    }
}

byte_enum! {
    FlowState else Cut {
        /// No connection of ours: a listener, an accepted socket or an unconnected datagram one.
        Unconnected = 0 "unconnected",
        /// A connected datagram socket, which is judged when it sends.
        Unjudged = 1 "unjudged",
        Open = 2 "open",
        /// A TCP connection that lost its right to exist. It stays so.
        Cut = 3 "cut",
    }
}

/// Who acted.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Actor {
    /// The key into `LAUNCHES`.
    pub cgroup: u64,
    /// Identifies the executable; an earlier exec event gave its path.
    pub executable: u64,
    pub pid: u32,
    pub uid: u32,
}

/// A value of `FLOWS`, which lives and dies with its socket.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Flow {
    pub actor: Actor,
    /// As the program named it, before any NAT.
    pub peer: Destination,
    /// Where a roaming socket was last connected to.
    pub later_peer: Destination,
    /// While [`Globals::epoch`] equals this, the flow's packets pass without a look.
    pub free_at_epoch: u64,
    /// A [`FlowState`].
    pub state: u8,
    /// Set once a connected datagram socket may send to a second destination.
    pub roaming: u8,
    /// Set until the connection to `later_peer` is paid for.
    pub unpaid: u8,
    /// Set once it has been logged that the flow is, or in shadow mode would be, stopped.
    pub warned: u8,
    pub reserved: [u8; 4],
}
assert_size!(Flow, 88);

/// The per-CPU value of `LAST_EXEC`. While an agent replaces the exec hook, the old program and the
/// new one both run; the second finds the program start here and leaves it alone.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct ExecIdentity {
    pub task: u64,
    pub task_started: u64,
    pub exec_count: u64,
}
assert_size!(ExecIdentity, 24);
