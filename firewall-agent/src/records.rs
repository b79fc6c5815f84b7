//! What the agent tells its users. The fields are the JSON that `--json` prints: add to them, and
//! never rename one.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use firewall_common::event::Deed;
use firewall_policy::{
    ApprovalId, BLOCKED, Protocol, QUARANTINED, RequestId, RunId, SessionId, SkillName, Stage,
    Verdict, printable,
};
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::conduct::AnomalyKind;
use crate::kernel::{Backend, HookHealth, SocketGuard};
use crate::moment::Moment;
use crate::store::Restriction;
use crate::views::{Tally, display_as_word};

/// In the reason of a verdict that the skill around a nested run gave.
pub const FOR_ENCLOSING_SKILL: &str = "for the enclosing skill";

/// Starts the reason of an action that a person let pass.
pub const APPROVED: &str = "approved: ";

pub fn time_text(time: Timestamp) -> String {
    Moment::from(time).to_string()
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Event {
    /// Rises with each stored event.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub id: Option<i64>,
    pub time: Moment,
    pub stage: Stage,
    pub verdict: Verdict,
    /// `None`, as is `run`, for a process under the cgroup root that is in no run.
    pub skill: Option<SkillName>,
    pub run: Option<RunId>,
    pub session: Option<SessionId>,
    pub policy: Option<String>,
    pub rule: Option<String>,
    pub reason: String,
    pub count: u64,
    pub pid: u32,
    pub uid: u32,
    pub exe: Option<String>,
    /// The program, the destination or the tool.
    pub tool: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub request_id: Option<RequestId>,
    /// The approval that it waits for, or has used.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub approval: Option<ApprovalId>,
    #[serde(flatten)]
    pub quarters: Quarters,
    #[serde(flatten)]
    pub action: Action,
}

/// Where a run is that skillwall did not launch. What does not apply is left out.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Quarters {
    /// Of a run: its path below the cgroup2 mount.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cgroup: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub namespace: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pod: Option<String>,
    /// Of an event, once the API server has told the name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub container: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub container_id: Option<String>,
}

impl Quarters {
    /// `namespace/pod/container` as far as they are known, else the cgroup.
    pub fn label(&self) -> Option<String> {
        let names = [&self.namespace, &self.pod, &self.container].into_iter().flatten();
        let path = names.map(String::as_str).collect::<Vec<_>>().join("/");
        Some(path)
            .filter(|it| !it.is_empty())
            .or(self.cgroup.clone())
            .map(|it| printable(&it).into_owned())
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(untagged)]
pub enum Action {
    Exec {
        argv: Vec<String>,
        argv_truncated: bool,
        script: Option<String>,
    },
    /// `dest` is null: the socket was refused before it had one.
    Socket {
        dest: (),
        socket_type: u32,
        socket_protocol: u32,
    },
    /// A path, or `@` and an abstract name.
    Unix {
        dest: (),
        unix_socket: String,
    },
    /// `open_flow` tells a verdict on a connection that already existed.
    Egress {
        dest: Dest,
        kind: Deed,
        open_flow: bool,
    },
    /// `tool` names it. Secrets are taken out of its arguments.
    Call {
        arguments: serde_json::Value,
        arguments_truncated: bool,
        destination: Option<String>,
    },
    Skill {
        change: SkillChange,
    },
    Anomaly {
        anomaly: AnomalyKind,
    },
    /// The id of the sequence rule that its run has completed.
    Sequence {
        sequence: String,
    },
}

/// What happened to a skill's record.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum SkillChange {
    Installed,
    Edited,
    /// An edit or a rescan needs a person.
    Held,
    /// Its scan has a worse verdict than before.
    Worsened,
    Approved,
    /// Its reputation has put it there.
    Quarantined,
    Removed,
    Expired,
}

display_as_word!(SkillChange);

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Dest {
    pub ip: IpAddr,
    /// 0 for ICMP.
    pub port: u16,
    pub protocol: Protocol,
    pub name: Option<String>,
}

impl fmt::Display for Dest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(name) = &self.name {
            write!(f, "{} at ", printable(name))?;
        }
        match self.protocol {
            Protocol::Icmp => write!(f, "{} (icmp)", self.ip),
            protocol => write!(f, "{} ({protocol})", SocketAddr::new(self.ip, self.port)),
        }
    }
}

impl Dest {
    /// Without the address, if it has a name.
    fn host(&self) -> String {
        match (&self.name, self.ip) {
            (Some(name), _) => name.clone(),
            (None, IpAddr::V6(ip)) if self.protocol != Protocol::Icmp => format!("[{ip}]"),
            (None, ip) => ip.to_string(),
        }
    }
}

impl Action {
    /// A script or a program by its path; a destination by its name or address, and its port.
    pub fn tool(&self, exe: Option<&str>) -> Option<String> {
        match self {
            Self::Exec { script, .. } => script.as_deref().or(exe).map(str::to_owned),
            Self::Egress { kind: Deed::Listen, .. } => None,
            Self::Egress { dest, kind, .. }
                if *kind == Deed::Lookup || dest.protocol == Protocol::Icmp =>
            {
                Some(dest.host())
            }
            Self::Egress { dest, .. } => Some(format!("{}:{}", dest.host(), dest.port)),
            Self::Unix { unix_socket, .. } => Some(unix_socket.clone()),
            _ => None,
        }
    }
}

impl Event {
    /// What the agent itself has to say of a skill.
    pub fn news(skill: &SkillName, verdict: Verdict, reason: String, action: Action) -> Self {
        Self {
            id: None,
            time: Moment::now(),
            stage: Stage::Skill,
            verdict,
            skill: Some(skill.clone()),
            run: None,
            session: None,
            policy: None,
            rule: None,
            reason,
            count: 1,
            pid: std::process::id(),
            uid: 0,
            exe: None,
            tool: None,
            request_id: None,
            approval: None,
            quarters: Quarters::default(),
            action,
        }
    }

    /// Whether a mode or a person decided it, which no change of policy would undo.
    pub fn is_by_mode(&self) -> bool {
        let reason = self.reason.as_str();
        [BLOCKED, QUARANTINED, APPROVED].iter().any(|it| reason.starts_with(it))
    }

    /// Its skill, or what stands for one in a tool call that no skill owns.
    pub fn actor(&self) -> Option<&SkillName> {
        self.skill.as_ref().or(matches!(self.action, Action::Call { .. }).then(SkillName::unowned))
    }

    pub fn is_action(&self) -> bool {
        self.stage != Stage::Skill
    }

    /// A program's file name, or a destination without its port.
    pub fn short_tool(&self) -> Option<&str> {
        let tool = self.tool.as_deref()?;
        match &self.action {
            Action::Exec { .. } => tool.rsplit('/').next(),
            Action::Egress { dest, .. } => {
                tool.strip_suffix(&format!(":{}", dest.port)).map(|it| it.trim_matches(['[', ']']))
            }
            _ => None,
        }
    }

    /// For one that was stopped: who tried what.
    pub fn headline(&self) -> String {
        let outcome = match &self.approval {
            _ if self.verdict == Verdict::Deny => "denied".to_owned(),
            Some(id) => format!("held for approval {id}"),
            None => "held for approval".to_owned(),
        };
        let skill = self.skill.as_ref().map_or("", SkillName::as_str);
        format!("{outcome}: skill \"{skill}\" tried to {}", self.attempt())
    }

    /// The same, and why.
    pub fn told(&self) -> String {
        let by = match (&self.policy, &self.rule) {
            (Some(policy), Some(rule)) => format!("rule \"{rule}\" of policy \"{policy}\": "),
            (Some(policy), None) => format!("policy \"{policy}\": "),
            (None, _) => String::new(),
        };
        format!("{}; {by}{}", self.headline(), self.reason)
    }

    /// What happened, as printable text. That of an action can follow "tried to".
    pub fn attempt(&self) -> String {
        match &self.action {
            Action::Skill { change } => format!("skill {change}"),
            Action::Anomaly { anomaly } => format!("anomaly {anomaly}"),
            Action::Sequence { sequence } => format!("sequence {}", printable(sequence)),
            Action::Egress { dest, kind: Deed::Lookup, .. } => format!("look up {dest}"),
            Action::Egress { dest, kind: Deed::NotDns, .. } => format!("send data to {dest}"),
            Action::Egress { dest, kind: Deed::Listen, .. } => {
                format!("be reached from outside at {dest}")
            }
            Action::Unix { unix_socket, .. } => {
                format!("connect to the Unix socket {}", printable(unix_socket))
            }
            Action::Egress { dest, open_flow: false, .. } => format!("connect to {dest}"),
            Action::Egress { dest, open_flow: true, .. } => {
                format!("keep its connection to {dest}")
            }
            Action::Socket { socket_type, socket_protocol, .. } => {
                format!("open a socket of type {socket_type} and protocol {socket_protocol}")
            }
            Action::Exec { argv, argv_truncated, .. } => {
                let words = self.exe.iter().chain(argv.iter().skip(1)).map(|word| printable(word));
                let quote = |word: &str| shlex::try_quote(word).unwrap_or_default().into_owned();
                let line = words.map(|word| quote(&word)).collect::<Vec<_>>().join(" ");
                format!("run {}", shortened(&line, *argv_truncated))
            }
            Action::Call { destination, .. } if self.stage == Stage::Egress => {
                format!(
                    "reach {}",
                    printable(destination.as_deref().unwrap_or("an unknown destination"))
                )
            }
            Action::Call { arguments, arguments_truncated, .. } => {
                let tool = printable(self.tool.as_deref().unwrap_or_default());
                match self.stage {
                    Stage::Inbound => format!("offer {tool}"),
                    _ if arguments.is_null() => format!("call {tool}"),
                    _ => format!(
                        "call {tool} {}",
                        shortened(&printable(&arguments.to_string()), *arguments_truncated)
                    ),
                }
            }
        }
    }
}

fn shortened(text: &str, is_cut: bool) -> String {
    const SHOWN: usize = 200;
    let start: String = text.chars().take(SHOWN).collect();
    let more = if is_cut || start.len() < text.len() { " ..." } else { "" };
    start + more
}

/// An action that did not pass, for the wrapper of its launch.
#[derive(Debug, Serialize, Deserialize)]
pub struct Denial {
    pub event: Event,
    pub remedy: Option<String>,
    /// The value of `--allow` that would permit it.
    pub allow: Option<String>,
    /// Whether it is the launched command itself.
    pub is_launch: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct EventFilter {
    pub skill: Option<SkillName>,
    #[serde(alias = "run_id")]
    pub run: Option<RunId>,
    #[serde(alias = "session_id")]
    pub session: Option<SessionId>,
    pub request_id: Option<RequestId>,
    /// An event's `tool`, a program's file name, or a destination without its port.
    pub tool: Option<String>,
    pub verdict: Option<Verdict>,
    pub stage: Option<Stage>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct RunView {
    pub run: RunId,
    /// That of its first launch.
    pub skill: SkillName,
    pub session: Option<SessionId>,
    /// The run that it was started from.
    pub parent: Option<RunId>,
    pub active: bool,
    pub started: Moment,
    pub ended: Option<Moment>,
    pub launches: u32,
    /// Of the launch that ended last, if its wrapper saw it end.
    pub exit_code: Option<u8>,
    pub spend_cents: f64,
    /// What a sequence rule has put on it.
    pub restriction: Option<Restriction>,
    #[serde(flatten)]
    pub quarters: Quarters,
    #[serde(flatten)]
    pub tally: Tally,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Reloaded {
    pub generation: u64,
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    pub pid: u32,
    pub ready: bool,
    /// Why it is not ready.
    pub fault: Option<String>,
    pub warnings: Vec<String>,
    pub exec_backend: Backend,
    pub unix_sockets: SocketGuard,
    pub resolvers: Vec<IpAddr>,
    pub hooks: Vec<HookHealth>,
    pub policy_path: Option<String>,
    pub generation: u64,
    /// The error of the last reload, if it was refused.
    pub reload_error: Option<String>,
    pub observe_mode: bool,
    pub policies: Vec<PolicyView>,
    pub skills: usize,
    pub runs_active: usize,
    pub events_dropped: u64,
    pub cgroup_root: String,
    pub pin_dir: String,
    pub listen: Option<SocketAddr>,
    pub tls: bool,
    pub approvals_pending: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PolicyView {
    pub name: String,
    pub is_default: bool,
    pub enabled: bool,
    pub shadow_mode: bool,
    pub default_verdict: String,
    pub rules: usize,
}

/// JSON has no place for a path that is not UTF-8.
pub fn path_text(path: impl Into<PathBuf>) -> String {
    path.into().to_string_lossy().into_owned()
}
