//! `skillwall approvals`, `approve` and `reject`.

use anyhow::Result;
use serde_json::json;

use super::api::Api;
use crate::moment::Period;
use crate::output::{self, or_dash};
use crate::views::{Answer, ApprovalId, ApprovalState, ApprovalView, Choice, Reach};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the held actions that wait for an answer, oldest first
    Approvals {
        /// List the answered and the expired ones too
        #[arg(long)]
        all: bool,
    },
    /// Let a held action pass, once
    Approve {
        /// The approval's id
        id: ApprovalId,
        /// Any number of times in its run
        #[arg(long, conflicts_with = "period")]
        run: bool,
        /// Any number of times in any run of its skill, for a time such as 10m
        #[arg(long = "for", value_name = "TIME")]
        period: Option<Period>,
        /// A note for the record
        #[arg(long, value_name = "TEXT")]
        reason: Option<String>,
    },
    /// Refuse a held action
    Reject {
        /// The approval's id
        id: ApprovalId,
        /// A note for the record
        #[arg(long, value_name = "TEXT")]
        reason: Option<String>,
    },
}

pub fn run(command: Command, api: Api<'_>) -> Result<()> {
    let (id, answer) = match command {
        Command::Approvals { all } => {
            let mut approvals =
                api.all("approvals", json!({ "state": (!all).then_some(ApprovalState::Pending) }))?;
            approvals.reverse();
            return api.list(
                ["ID", "STATE", "SKILL", "RUN", "RULE", "RULE CHANGED", "ACTION"],
                approvals,
                row,
            );
        }
        Command::Approve { id, run, period, reason } => {
            (id, Answer { decision: Choice::Approved, run, period, reason })
        }
        Command::Reject { id, reason } => {
            (id, Answer { decision: Choice::Rejected, run: false, period: None, reason })
        }
    };
    api.show(api.send("POST", &format!("approvals/{id}"), answer)?, outcome)
}

fn row(approval: ApprovalView) -> [String; 7] {
    let ApprovalView { id, state, skill, run, rule, rule_changed, action, .. } = approval;
    let changed = if rule_changed { "yes" } else { "no" }.to_owned();
    [
        id.to_string(),
        state.to_string(),
        or_dash(skill),
        run.to_string(),
        or_dash(rule),
        changed,
        action,
    ]
}

fn outcome(approval: ApprovalView) -> Result<()> {
    let ApprovalView { id, state, skill, run, action, expires, .. } = &approval;
    if approval.rule_changed {
        output::note("warning: its rule has been edited since it was held");
    }
    let skill = or_dash(skill.as_ref());
    output::line(&match approval.reach {
        None => format!("{state}: \"{skill}\" may not {action}"),
        Some(Reach::Once) => format!("{state}: \"{skill}\" may {action}, once"),
        Some(Reach::Run) => format!("{state}: \"{skill}\" may {action}, in the run {run}"),
        Some(Reach::Time) => format!("{state}: \"{skill}\" may {action}, until {expires}"),
    })?;
    match approval.is_launch && approval.reach.is_some() {
        true => output::line(&format!("unless it waits, launch it again with --approval {id}")),
        false => Ok(()),
    }
}
