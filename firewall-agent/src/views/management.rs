//! Settings, policies, tokens and the audit log.

use std::collections::BTreeMap;
use std::fmt;

use clap::ValueEnum;
use firewall_policy::{Autonomy, RuleVerdict, SkillName};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::display_as_word;
use crate::moment::Moment;

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct SettingsView {
    /// Each setting, with the value that is in force.
    #[serde(flatten)]
    pub values: BTreeMap<String, Value>,
    /// The level that the default policy is at, if it is at one.
    pub autonomy: Option<Autonomy>,
    /// The settings that a policy file defines, each with its file.
    pub read_only: BTreeMap<String, String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct PolicyDetail {
    /// The same as its name.
    pub id: String,
    pub name: String,
    pub is_default: bool,
    pub enabled: bool,
    pub default_verdict: RuleVerdict,
    pub shadow_mode: bool,
    pub presets: Vec<String>,
    /// With those of its presets.
    pub rule_count: usize,
    /// Skills and tokens.
    pub attachment_count: usize,
    /// The skills that have it as their own.
    pub attachments: Vec<SkillName>,
    /// The tokens that have it.
    pub tokens: Vec<TokenId>,
    /// The policy file that defines it, and makes it read-only here.
    pub file: Option<String>,
    /// As they were written. A list leaves out these three.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rules: Option<Value>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lookups: Option<Value>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub notes: Option<Value>,
    /// After a write, what looks like a mistake.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct PresetView {
    pub name: String,
    pub description: String,
    /// The autonomy levels that include it.
    pub levels: Vec<Autonomy>,
    pub rules: Vec<Value>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct AutonomyChange {
    /// The level that the default policy is at now.
    pub level: Option<Autonomy>,
    /// What `autonomy/undo` takes.
    pub audit_id: i64,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct AuditRow {
    pub id: i64,
    pub time: Moment,
    /// `uid N`, `token ID`, `webhook` or `agent`.
    pub actor: String,
    /// Such as `policy.updated`.
    pub action: String,
    pub target: String,
    pub detail: Value,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema, ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// Reads settings, policies and skills
    Member,
    /// Also changes them, reads events, and answers approvals
    Developer,
    /// Has tool calls judged, uses the MCP gateway, and reports spend
    Gateway,
}

display_as_word!(Role);

/// It names a token, and is no secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String", into = "String")]
pub struct TokenId(pub u32);

impl fmt::Display for TokenId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "t-{:08x}", self.0)
    }
}

impl From<TokenId> for String {
    fn from(id: TokenId) -> Self {
        id.to_string()
    }
}

impl TryFrom<String> for TokenId {
    type Error = &'static str;

    /// The message does not repeat the text, which may be the token itself.
    fn try_from(text: String) -> Result<Self, Self::Error> {
        let number = text.strip_prefix("t-").and_then(|it| u32::from_str_radix(it, 16).ok());
        number.map(Self).ok_or("that is no token's id; `skillwall token list` shows them")
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct TokenView {
    pub id: TokenId,
    pub role: Role,
    pub name: Option<String>,
    /// The policy for its tool calls, in place of the default.
    pub policy: Option<String>,
    pub created: Moment,
    pub revoked: Option<Moment>,
    /// Only when it is created.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
}
