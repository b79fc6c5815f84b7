//! Held actions and their answers.

use clap::ValueEnum;
pub use firewall_policy::ApprovalId;
use firewall_policy::{RunId, SessionId, SkillName};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::display_as_word;
use crate::moment::{Moment, Period};
use crate::records::Event;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema, ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum ApprovalState {
    Pending,
    Approved,
    Rejected,
    Expired,
}

/// How often an approval lets its action pass.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Reach {
    Once,
    /// Any number of times in its run.
    Run,
    /// Any number of times in any run of its skill, until it expires.
    Time,
}

display_as_word!(ApprovalState, Reach);

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ApprovalView {
    pub id: ApprovalId,
    pub state: ApprovalState,
    pub skill: Option<SkillName>,
    pub run: RunId,
    pub session: Option<SessionId>,
    /// What was tried, in words.
    pub action: String,
    pub policy: Option<String>,
    pub rule: Option<String>,
    /// Whether that rule has been edited or removed since.
    pub rule_changed: bool,
    pub reason: String,
    /// Whether it is the launch of a skill in quarantine, which `run --approval` uses.
    pub is_launch: bool,
    pub attempts: u64,
    pub created: Moment,
    /// The end of the wait for an answer, and then of the answer's effect.
    pub expires: Moment,
    pub decided: Option<Moment>,
    pub decided_by: Option<String>,
    pub decision_reason: Option<String>,
    /// Null unless it is approved.
    pub reach: Option<Reach>,
    /// When it first let its action pass.
    pub used: Option<Moment>,
    /// The first attempt.
    pub event: Event,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Choice {
    #[serde(alias = "approve")]
    Approved,
    #[serde(alias = "reject")]
    Rejected,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Answer {
    pub decision: Choice,
    /// Let it pass for the rest of its run.
    #[serde(default)]
    pub run: bool,
    /// Let it pass for this long, in any run of its skill.
    #[serde(rename = "for")]
    pub period: Option<Period>,
    /// Kept with the record.
    pub reason: Option<String>,
}
