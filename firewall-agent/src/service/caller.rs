//! Who asks, and the audit row for what they change.

use std::fmt;

use anyhow::Result;
use firewall_skill::redact_json;
use serde_json::Value;

use super::Service;
use crate::moment::Moment;
use crate::views::{AuditRow, Page, Paging, TokenId};

#[derive(Clone, Copy)]
pub struct Caller {
    /// Over HTTP, those of the agent.
    pub pid: i32,
    pub uid: u32,
    /// The launch that it is in, or that it stands in for.
    pub within: Option<u64>,
    pub via: Via,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Via {
    Socket,
    Token(TokenId),
    Webhook,
    /// Nobody asked, or a signal did.
    Agent,
}

impl Caller {
    pub fn by(via: Via) -> Self {
        Self { pid: std::process::id() as i32, uid: 0, within: None, via }
    }

    pub(super) fn did(self, action: &str, target: impl ToString, detail: Value) -> AuditRow {
        AuditRow {
            id: 0,
            time: Moment::now(),
            actor: self.to_string(),
            action: action.to_owned(),
            target: target.to_string(),
            detail: redact_json(&detail),
        }
    }
}

impl fmt::Display for Caller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.via {
            Via::Socket => write!(f, "uid {}", self.uid),
            Via::Token(id) => write!(f, "token {id}"),
            Via::Webhook => f.write_str("webhook"),
            Via::Agent => f.write_str("agent"),
        }
    }
}

impl Service {
    pub fn audit(&self, paging: Paging) -> Result<Page<AuditRow>> {
        Ok(paging.page(self.state().settings.audit_rows(paging.before(), paging.fetched())?))
    }
}
