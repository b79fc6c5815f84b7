//! The MCP servers behind the gateway. No view has a credential.

use std::collections::BTreeMap;

use firewall_policy::{Mode, SkillName};
use firewall_skill::{Finding, Tier};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::display_as_word;
use crate::moment::Period;

/// Give a `url`, or as root a `command`.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewServer {
    pub name: SkillName,
    pub command: Option<String>,
    #[serde(default)]
    pub args: Vec<String>,
    #[serde(default)]
    pub env: BTreeMap<String, String>,
    /// `/` unless it is given.
    pub cwd: Option<String>,
    /// Whom the command runs as: `nobody` unless it is given.
    pub user: Option<String>,
    /// Paths that the command may read, and write.
    #[serde(default)]
    pub read: Vec<String>,
    #[serde(default)]
    pub write: Vec<String>,
    pub url: Option<String>,
    #[serde(default)]
    pub headers: BTreeMap<String, String>,
    pub auth: Option<Auth>,
    /// For one call: 60s unless it is given.
    pub timeout: Option<Period>,
    /// Untrusted unless it is given, or the policy file lists the name.
    pub tier: Option<Tier>,
    /// Whatever the scan says.
    pub mode: Option<Mode>,
}

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "type", rename_all = "snake_case", deny_unknown_fields)]
pub enum Auth {
    None,
    Bearer { token: String },
    Basic { username: String, password: String },
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ServerState {
    /// Nothing has needed it yet.
    Idle,
    Starting,
    Ready,
    Failed,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ToolStatus {
    /// The only one that is offered.
    Pinned,
    /// Its definition is not the one that was pinned.
    Changed,
    /// The server did not offer it at first, or its manifest does not list it.
    Undeclared,
    /// Its scan has findings.
    Flagged,
}

display_as_word!(ServerState, ToolStatus);

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ServerView {
    pub name: SkillName,
    /// `stdio` or `http`.
    pub transport: String,
    /// Its command line without secrets, or its URL without the path.
    pub target: String,
    pub tier: Option<Tier>,
    pub mode: Mode,
    pub state: ServerState,
    /// Why it has failed.
    pub error: Option<String>,
    pub tool_count: usize,
    /// How many of them wait for review.
    pub held_count: usize,
    /// A list leaves them out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tools: Option<Vec<ToolView>>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ToolView {
    pub name: String,
    pub status: ToolStatus,
    /// Of its definition.
    pub hash: String,
    pub definition: Value,
    /// What was pinned, if that is another.
    pub pinned: Option<Value>,
    pub findings: Vec<Finding>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Review {
    /// By name or by hash; a hash pins only the definition that was read. Without any, all that are held.
    #[serde(default)]
    pub tools: Vec<String>,
}
