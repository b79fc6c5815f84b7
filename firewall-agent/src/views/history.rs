//! What is summed up from events.

use clap::ValueEnum;
use firewall_policy::{Autonomy, SkillName, Verdict};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::display_as_word;
use crate::conduct::AnomalyKind;
use crate::moment::Moment;
use crate::records::{Event, RunView};

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema, ValueEnum,
)]
#[serde(rename_all = "snake_case")]
pub enum Group {
    #[default]
    Run,
    Session,
    Skill,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Verdicts {
    pub allow: u64,
    pub audit: u64,
    pub deny: u64,
    pub pending_approval: u64,
    pub sanitize: u64,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Tally {
    pub verdicts: Verdicts,
    pub distinct_tools: u64,
    pub first_seen: Option<Moment>,
    pub last_seen: Option<Moment>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Rollup {
    pub group: Group,
    /// Of the run, the session or the skill.
    pub id: String,
    /// The first that was seen in it.
    pub skill: Option<String>,
    pub spend_cents: f64,
    #[serde(flatten)]
    pub tally: Tally,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Cap {
    pub rule: String,
    pub cap_cents: f64,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Trace {
    pub run: RunView,
    /// Those of its skill's policy as it is now.
    pub caps: Vec<Cap>,
    /// Its events, oldest first.
    #[serde(flatten)]
    pub events: super::Page<Event>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema, ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Coverage {
    /// A rule of today's policy matches its latest use.
    Covered,
    /// Only a default decides it, or nothing.
    Gap,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ToolKind {
    Program,
    Destination,
    Tool,
}

display_as_word!(Group, Coverage, ToolKind);

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct DiscoveredTool {
    pub skill: SkillName,
    pub tool: String,
    pub kind: ToolKind,
    pub status: Coverage,
    /// What today's policy says of its latest use.
    pub verdict: Verdict,
    pub policy: Option<String>,
    pub rule: Option<String>,
    pub count: u64,
    pub first_seen: Moment,
    pub last_seen: Moment,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Simulation {
    pub level: Autonomy,
    /// Why the level cannot be applied, if it cannot.
    pub conflict: Option<String>,
    /// How many recent actions were judged, and how many of them the level decides differently.
    pub actions: u64,
    pub changed: u64,
    /// How many were judged without all of their arguments, as secrets are not stored.
    pub inexact: u64,
    /// The most frequent first.
    pub items: Vec<Shift>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Shift {
    pub skill: SkillName,
    pub tool: String,
    pub was: Verdict,
    pub would_be: Verdict,
    pub rule: Option<String>,
    pub count: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Snooze {
    /// Null for every skill, and for every kind.
    pub skill: Option<SkillName>,
    pub kind: Option<AnomalyKind>,
    pub until: Moment,
}
