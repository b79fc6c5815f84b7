//! Held actions, and what became of each.

use std::time::Duration;

use anyhow::{Context, Result};
use firewall_policy::{Ruling, RunId, SkillName};
use rusqlite::params;
use serde::{Deserialize, Serialize};

use super::{Settings, json_at};
use crate::moment::Moment;
use crate::records::Event;
use crate::views::{ApprovalId, ApprovalState, Reach};

/// How many are kept once nothing more can come of them.
const CLOSED: i64 = 10_000;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Approval {
    pub id: ApprovalId,
    pub state: ApprovalState,
    /// The first attempt.
    pub event: Event,
    pub attempts: u64,
    /// The run of the latest attempt, and whether its caller chose the id.
    pub run: RunId,
    pub is_run_named: bool,
    /// The outermost skill, toward whose bound it counts.
    pub owner: SkillName,
    /// The skill whose policy held it, and how.
    pub held_for: SkillName,
    pub ruling: Option<Ruling>,
    /// Set if it is the launch of a skill in quarantine.
    pub is_admission: bool,
    /// The hash of the skill's files at that time.
    pub content: Option<String>,
    /// The kernel's fingerprint of the action, and the scopes of its launch.
    pub action: u64,
    pub run_scope: u64,
    pub skill_scope: u64,
    /// The end of the wait for an answer, and then of the answer's effect.
    pub expires: Moment,
    pub answer: Option<Answered>,
    /// The scope under which the kernel has the answer, while it does.
    pub grant: Option<u64>,
    pub used: Option<Moment>,
    /// Whether the webhook has taken it.
    pub is_notified: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Answered {
    pub time: Moment,
    pub by: String,
    pub reach: Reach,
    pub reason: Option<String>,
}

impl Approval {
    /// One that no action is tied to yet.
    pub fn pending(event: &Event, run: RunId, owner: &SkillName, timeout: Duration) -> Self {
        Self {
            id: ApprovalId::numbered(rand::random()),
            state: ApprovalState::Pending,
            event: event.clone(),
            attempts: event.count,
            run,
            is_run_named: true,
            owner: owner.clone(),
            held_for: owner.clone(),
            ruling: None,
            is_admission: false,
            content: None,
            action: 0,
            run_scope: 0,
            skill_scope: 0,
            expires: Moment::now().plus(timeout),
            answer: None,
            grant: None,
            used: None,
            is_notified: false,
        }
    }

    /// Whether it is for this skill, or for one that it launched.
    pub fn concerns(&self, skill: &SkillName) -> bool {
        self.owner == *skill || self.event.skill.as_ref() == Some(skill)
    }

    /// Whether it waits for an answer, or the kernel has one.
    pub fn is_open(&self) -> bool {
        self.state == ApprovalState::Pending || self.grant.is_some()
    }
}

impl Settings {
    pub fn save_approval(&self, approval: &Approval) -> Result<()> {
        self.atomically(|| {
            self.0
                .prepare_cached(
                    "INSERT INTO approvals VALUES (NULL, ?1, ?2, ?3, ?4)
                 ON CONFLICT (name) DO UPDATE SET state = ?2, is_open = ?3, approval = ?4",
                )?
                .execute(params![
                    approval.id.as_str(),
                    approval.state.to_string(),
                    approval.is_open(),
                    serde_json::to_string(approval)?
                ])?;
            let sql = "DELETE FROM approvals
                WHERE NOT is_open AND id <= (SELECT max(id) FROM approvals) - ?";
            Ok(self.0.prepare_cached(sql)?.execute([CLOSED]).map(drop)?)
        })
    }

    pub fn approval(&self, id: &ApprovalId) -> Result<Option<Approval>> {
        let mut query = self.0.prepare_cached("SELECT approval FROM approvals WHERE name = ?")?;
        query.query_and_then([id.as_str()], |row| json_at(row, 0))?.next().transpose()
    }

    pub fn open_approvals(&self) -> Result<Vec<Approval>> {
        let mut query = self.0.prepare("SELECT approval FROM approvals WHERE is_open")?;
        let open = query.query_and_then([], |row| json_at(row, 0))?;
        open.collect::<Result<_>>().context("cannot read the stored approvals")
    }

    /// Newest first, each with its position.
    pub fn approvals(
        &self,
        state: Option<ApprovalState>,
        before: i64,
        limit: usize,
    ) -> Result<Vec<(i64, Approval)>> {
        let mut query = self.0.prepare_cached(
            "SELECT id, approval FROM approvals WHERE id < ?1 AND (?2 IS NULL OR state = ?2)
             ORDER BY id DESC LIMIT ?3",
        )?;
        let values = params![before, state.map(|it| it.to_string()), limit as i64];
        query.query_and_then(values, |row| Ok((row.get(0)?, json_at(row, 1)?)))?.collect()
    }
}
