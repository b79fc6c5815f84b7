//! The control socket: lines of JSON, some with file descriptors attached.

mod callers;
mod client;
pub mod proxy_mark;
pub mod server;
mod socket;
pub mod wire;

use firewall_policy::{ApprovalId, Cents, Mode, PublisherName, RunId, SkillName, Verdict};
use firewall_skill::PublicKey;
use serde::{Deserialize, Serialize};

pub use self::client::Client;
pub use self::socket::{ControlSocket, DEFAULT_GROUP};
use crate::mcp;
use crate::records::{Denial, Event, EventFilter, Reloaded, RunView, Status};
use crate::service::{Confirmation, Consent, Installation, LaunchRequest, Proposal, Terms};
use crate::skill_view::{PublisherView, SkillView};
use crate::views::ApprovalState;

/// A wrapper can outlive its agent, so every later agent must understand this version.
const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Envelope<R> {
    version: u32,
    request: R,
}

/// A connection carries one request, or the three steps of one launch.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Launch(LaunchRequest),
    /// With the pidfd of the wrapper's child, which waits for the reply.
    Start(Confirmation),
    Finish {
        exit_code: u8,
    },
    /// In place of the first two steps, on a new connection.
    Resume {
        launch: u64,
    },
    /// Its reply comes once the approval is no longer pending.
    Await(ApprovalId),
    /// A request to the management API.
    Api {
        method: String,
        target: String,
        body: String,
    },
    /// After its `Done`, the connection carries MCP.
    Mcp(mcp::Client),
    Status,
    Reload,
    Events {
        filter: EventFilter,
        follow: bool,
    },
    Runs,
    Skills,
    Skill(SkillName),
    SetMode(SkillName, Mode),
    Spend(RunId, Cents),
    RemovedSkills,
    Propose(Installation),
    Install(Installation, Consent),
    Rescan(SkillName),
    Approve(SkillName, Option<String>),
    Remove(SkillName),
    Publishers,
    AddPublisher(PublisherName, PublicKey),
    RemovePublisher(PublisherName),
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply {
    /// With descriptors for the cgroup's directory and for its `cgroup.kill`.
    Opened {
        launch: u64,
        run: RunId,
        cgroup: String,
        terms: Box<Terms>,
    },
    Denial(Box<Denial>),
    /// With the verdict on the launched command, if it got as far as one.
    Finished(Option<Verdict>),
    /// In place of `Opened`: why the launch's approval is no good.
    Refused(String),
    Answered(ApprovalState),
    Api {
        status: u16,
        body: String,
    },
    Status(Box<Status>),
    Reloaded(Reloaded),
    Event(Box<Event>),
    Run(Box<RunView>),
    Skill(Box<SkillView>),
    Proposal(Box<Proposal>),
    Publisher(PublisherView),
    /// Ends a list, or confirms a step.
    Done,
    Error(String),
}
