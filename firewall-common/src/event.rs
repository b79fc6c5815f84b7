//! The records of the ring buffer. Each starts with a [`Header`], whose stage tells the rest.

use bytemuck::{Pod, Zeroable};

use crate::destination::Destination;
use crate::state::Actor;
use crate::verdict::Verdict;
use crate::{assert_size, byte_enum};

/// The longest path that the kernel establishes, as `PATH_MAX`.
pub const PATH_BYTES: usize = 4096;
/// How much of a command line an event carries. Rules see all of it.
pub const LOGGED_ARGUMENT_BYTES: usize = 4096;

byte_enum! {
    /// Why an action was denied without a rule being asked.
    Fault else Internal {
        None = 0 "none",
        UnknownRun = 1 "unknown_run",
        UnreadableArguments = 2 "unreadable_arguments",
        SocketKind = 3 "socket_kind",
        PacketOptions = 4 "packet_options",
        Internal = 5 "internal",
        Unlisted = 6 "unlisted",
        DnsServer = 7 "dns_server",
        Mode = 8 "mode",
        Rejected = 9 "rejected",
        NoMemory = 10 "no_memory",
    }
}

byte_enum! {
    /// Why a program was judged without knowing all about it.
    Doubt else Path {
        None = 0 "none",
        /// The file is in memory, out of the process's view, or its path is too long.
        Path = 1 "path",
        /// The dynamic loader was run as a program, and would run another.
        Loader = 2 "loader",
        /// The script is not known, or its interpreter is a script too.
        Script = 3 "script",
    }
}

byte_enum! {
    /// What approvals had to do with an action.
    Hold else None {
        None = 0 "none",
        /// It is a further SYN of a held connection.
        Waiting = 1 "waiting",
        /// It has used a grant.
        Approved = 2 "approved",
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Header {
    /// Nanoseconds since boot. First, so that the bytes after it tell a repeat.
    pub time: u64,
    pub actor: Actor,
    /// The [`Rule::tag`](crate::tables::Rule::tag) of the match.
    pub rule: u64,
    /// A [`Stage`](crate::verdict::Stage).
    pub stage: u8,
    /// A [`Verdict`].
    pub verdict: u8,
    /// A [`Mode`](crate::verdict::Mode).
    pub mode: u8,
    /// A [`Fault`].
    pub fault: u8,
    pub over_cap: u8,
    /// Set if the verdict is on a flow that was already open.
    pub mid_flow: u8,
    /// A [`Doubt`].
    pub doubt: u8,
    /// Whose verdict it is: 0 for the actor's own launch, 1 for the one around it, and so on.
    pub level: u8,
    /// Its [`Fingerprint`](crate::grant::Fingerprint), if a person has a say in it; else 0.
    pub action: u64,
    /// A [`Hold`].
    pub hold: u8,
    /// Set for the launched command itself.
    pub is_launch: u8,
    reserved: [u8; 6],
}
assert_size!(Header, 72);

impl Header {
    /// Whether it says only that a connection is still held, which is no new decision.
    #[inline(always)]
    pub const fn is_reminder(&self) -> bool {
        self.hold == Hold::Waiting as u8 && self.verdict == Verdict::PendingApproval as u8
    }
}

byte_enum! {
    /// What a run did on the network.
    Deed else Connect {
        Connect = 0 "connect",
        /// A DNS question, for the event's name.
        Lookup = 1 "lookup",
        /// Something else for port 53.
        NotDns = 2 "not_dns",
        /// Taking a connection from outside. The destination is the run's own end.
        Listen = 3 "listen",
        /// Reaching the Unix socket with the event's name.
        Unix = 4 "unix",
    }
}

/// Followed by a [`Name`](crate::name::Name), as far as its text goes.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct EgressEvent {
    pub header: Header,
    pub to: Destination,
    /// With [`Fault::SocketKind`], what was asked of `socket(2)`.
    pub socket_type: u32,
    pub socket_protocol: u32,
    /// A [`Deed`].
    pub deed: u8,
    /// The [`Claim`](crate::protocol::greeting::Claim) of the greeting, if that stopped the flow.
    pub claim: u8,
    pub reserved: [u8; 6],
}
assert_size!(EgressEvent, 112);

/// Followed by the program's path, the script's path and the zero-terminated arguments.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct ExecEvent {
    pub header: Header,
    pub program_len: u16,
    pub script_len: u16,
    pub arguments_len: u16,
    /// Set if the command line goes on past the event's end.
    pub truncated: u16,
}
assert_size!(ExecEvent, 80);
