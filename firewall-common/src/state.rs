//! The values of the pinned maps. They describe themselves, so that an agent can adopt running
//! skills from the pins alone.

use core::net::{Ipv4Addr, SocketAddrV4};

use bytemuck::{Pod, Zeroable};

use crate::destination::{Destination, Key};
use crate::grant::Scopes;
use crate::name::Name;
use crate::protocol::answer::Answer;
use crate::protocol::greeting::{Claim, Greeting};
use crate::protocol::question::Question;
use crate::verdict::Verdict;
use crate::{assert_size, byte_enum};

pub const SKILL_SLOTS: usize = 4096;
/// The slot that counts the actions of processes that belong to no launch.
pub const UNKNOWN_SKILL: u32 = 0;
pub const MAX_LAUNCHES: usize = 32_768;
pub const EVENT_BUFFER_BYTES: usize = 4 << 20;
pub const URGENT_BUFFER_BYTES: usize = 1 << 20;
/// How many stopped actions of one launch go by the urgent buffer in a second.
pub const URGENT_PER_SECOND: u32 = 64;
pub const NAME_BYTES: usize = 64;
pub const SESSION_BYTES: usize = 128;
/// How deep in the hierarchy the cgroup root or a workload may be.
pub const MAX_CGROUP_DEPTH: usize = 24;
pub const POD_PORTS: usize = 32;
pub const POD_BYTES: usize = 320;
/// In a governed cgroup, connecting a UDP socket to this fails with `EISCONN`, which it otherwise
/// never does. `skillwall wait` tells by that.
pub const BEACON: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(127, 115, 119, 1), 9);
/// How many launches can be inside each other, the outermost included.
pub const MAX_DEPTH: usize = 4;
pub const PASS_SLOTS: usize = 1 << 15;
pub const MAX_LEARNED: usize = 1 << 18;
/// A run's learned addresses are spread over this many buckets.
pub const BUCKETS: u32 = 512;
/// How many questions of one socket can wait for their answers.
pub const OPEN_QUESTIONS: usize = 512;
pub const MAX_SOCKET_GRANTS: usize = 1 << 18;
/// As `sun_path`.
pub const SOCKET_NAME_BYTES: usize = 108;
/// The lengths of a `sockaddr_in` and a `sockaddr_in6`. No `connect` with one of these waits for
/// the wrapper, whatever its family.
pub const INET_ADDRESS_BYTES: [u64; 2] = [16, 28];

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
    /// How many entries have been added to `LEARNED`, and how many found no room.
    pub addresses_learned: u64,
    pub addresses_dropped: u64,
    /// The key of every [`Fingerprint`](crate::grant::Fingerprint). Zeros if nobody can approve.
    pub secret: [u64; 2],
    /// Set while a cgroup outside the root is governed. Else no hook looks for one.
    pub has_workloads: u64,
    /// The inode of the agent's PID namespace, which on a Kubernetes node is the node's.
    pub node_pids: u64,
}
assert_size!(Globals, 80);

/// A value of `SKILLS`, by slot.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct SkillCounters {
    /// By stage, then by verdict. The agent adds those of tool calls.
    pub decisions: [[u64; 5]; 5],
    /// Millionths of a cent and billionths, summed apart: one counter of billionths would wrap
    /// within a skill's life.
    pub spend: [u64; 2],
    /// Padded with zeros; empty in a free slot.
    pub name: [u8; NAME_BYTES],
}
assert_size!(SkillCounters, 280);

impl SkillCounters {
    /// What to add to [`Self::spend`] for an amount in billionths of a cent.
    #[inline(always)]
    pub const fn split_spend(amount: u64) -> [u64; 2] {
        [amount / 1000, amount % 1000]
    }
}

byte_enum! {
    /// Who made a launch's cgroup. With any other than the wrapper, it is a workload.
    Origin else Wrapper {
        Wrapper = 0 "wrapper",
        /// A skill's `cgroups` has selected it.
        Selector = 1 "selector",
        Pod = 2 "pod",
    }
}

/// A value of `LAUNCHES`, by the id of the launch's cgroup.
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
    /// The launch that this one was started from and is bound by too, or 0.
    pub parent: u64,
    /// Stands for the run in `LEARNED`. Unlike an account, it is never used again.
    pub memory: u64,
    /// Set if Landlock keeps the launch from the abstract sockets of others.
    pub is_scoped: u32,
    /// 1 if it has the network that its skill declares, else 0. Only an untrusted skill needs it.
    pub is_online: u32,
    /// Set by the kernel once the launch's ticket is used. Its skill's quarantine then spares it.
    pub is_admitted: u32,
    /// The [`Mode`](crate::verdict::Mode) that a sequence has put on its run.
    pub restriction: u32,
    /// The kernel's count of its stopped actions in one second, and that second.
    pub stopped: u32,
    pub stopped_in: u32,
    /// Set by the kernel once one of them has not gone by the urgent buffer.
    pub has_overflowed: u64,
    pub scopes: Scopes,
    pub run: [u8; NAME_BYTES],
    pub session: [u8; SESSION_BYTES],
    pub request: [u8; SESSION_BYTES],
    /// An [`Origin`].
    pub origin: u64,
    /// Those that a pod declares. It may be reached on them, as on its skill's `listen`.
    pub ports: [u16; POD_PORTS],
    /// A pod's `namespace/name`.
    pub pod: [u8; POD_BYTES],
}
assert_size!(Launch, 808);

impl Launch {
    #[inline(always)]
    pub const fn encode_first_verdict(verdict: Verdict) -> u32 {
        verdict as u32 + 1
    }

    /// The byte of the mode that it is under, given its skill's. Quarantine is the low bit, and more
    /// is a block.
    #[inline(always)]
    pub const fn mode_under(&self, mode: u8) -> u8 {
        mode & !(self.is_admitted as u8) | self.restriction as u8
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
        /// A TCP connection whose SYNs are dropped until a person answers.
        Held = 4 "held",
    }
}

/// Who acted.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Actor {
    /// The key into `LAUNCHES`.
    pub cgroup: u64,
    /// The cgroup that it is in itself: that one, or one below. In a pod, it tells the container.
    pub place: u64,
    /// Identifies the executable; an earlier exec event gave its path.
    pub executable: u64,
    pub pid: u32,
    pub uid: u32,
}

/// A value of `PASSES`: a TCP connection that passes with no flow.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Pass {
    /// The socket's cookie, and the epoch of its verdict.
    pub word: u64,
    pub actor: Actor,
}
assert_size!(Pass, 40);

/// A value of `FLOWS`, which lives and dies with its socket.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Flow {
    pub actor: Actor,
    /// As the program named it, before any NAT.
    pub peer: Destination,
    /// Where a roaming socket was last connected to.
    pub later_peer: Destination,
    /// The resolver that an unconnected socket last named.
    pub resolver: Key,
    /// While [`Globals::epoch`] equals this, the flow's packets pass without a look.
    pub free_at_epoch: u64,
    /// The fingerprint under which it is held, or was approved; else 0.
    pub action: u64,
    /// A [`FlowState`].
    pub state: u8,
    /// Set once a connected datagram socket may send to a second destination.
    pub roaming: u8,
    /// Set until the connection to `later_peer` is paid for.
    pub unpaid: u8,
    /// Set once it has been logged that the flow is, or in shadow mode would be, stopped.
    pub warned: u8,
    /// Set once an unconnected socket has named port 53, and once it has named anything but a
    /// resolver. Neither is ever cleared.
    pub has_asked: u8,
    pub has_strayed: u8,
    /// Set if a name bears on the flow. A TCP connection then has a [`Naming`].
    pub is_named: u8,
    /// Set until the greeting has been read.
    pub is_greeting: u8,
    /// How many SYNs were dropped while it was held.
    pub syns: u8,
    pub reserved: [u8; 7],
}
assert_size!(Flow, 128);

/// A value of `NAMINGS`: what a TCP connection is known by, for as long as it lasts.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Naming {
    /// A name that the run learned the address for.
    pub learned: Name,
    pub greeting: Greeting,
    /// The [`Rule::tag`](crate::tables::Rule::tag) under which the connection was paid for.
    pub paid_under: u64,
    /// The sequence number of the greeting's next byte.
    pub next: u32,
    /// Set if the greeting names `learned`, and so adds nothing.
    pub is_confirmed: u32,
}
assert_size!(Naming, 608);

impl Naming {
    /// What the greeting says beyond the learned name.
    #[inline(always)]
    pub const fn claim(&self) -> Claim {
        match self.greeting.claim() {
            Claim::Name if self.is_confirmed != 0 => Claim::None,
            claim => claim,
        }
    }
}

/// A value of `DIALOGUES`: what a socket has asked a resolver.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Dialogue {
    /// A ring of the tags of the questions that have no answer yet.
    pub open: [u32; OPEN_QUESTIONS],
    pub asked: u32,
    /// The rest is for TCP. Set once the stream has been something else than questions.
    pub is_garbled: u32,
    /// The sequence number of the next byte each way.
    pub next_out: u32,
    pub next_in: u32,
    /// Held while a segment is read.
    pub busy: u64,
    pub question: Question,
    pub answer: Answer,
}
assert_size!(Dialogue, 3728);

/// A key of `LEARNED`. A run has a fixed number of slots, so it can evict only its own entries.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Slot {
    /// A [`Launch::memory`].
    pub memory: u64,
    pub bucket: u32,
    /// The ways of a bucket fill from 0, and are never emptied while the run lasts.
    pub way: u32,
}
assert_size!(Slot, 16);

/// A value of `LEARNED`. Times are nanoseconds since boot.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Learned {
    pub address: Key,
    /// Of the name, to tell a repeated answer.
    pub hash: u64,
    pub heard: u64,
    pub expires: u64,
    pub name: Name,
}
assert_size!(Learned, 296);

/// A key of `SOCKETS`: a Unix socket that a launch may reach. With launch 0, one that ordinary
/// programs try and do without, so that its refusal is no event.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct SocketGrant {
    pub launch: u64,
    /// Padded with zeros. An abstract name starts with one.
    pub name: [u8; SOCKET_NAME_BYTES + 4],
}
assert_size!(SocketGrant, 120);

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
