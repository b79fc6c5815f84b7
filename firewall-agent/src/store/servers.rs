//! The MCP servers behind the gateway: how each is reached, and the tools that it is held to.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result};
use firewall_policy::SkillName;
use firewall_skill::Finding;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::settings::UNWRITABLE;
use super::{Settings, json_at};
use crate::upstream::Address;
use crate::views::ToolStatus;

#[derive(Clone, Serialize, Deserialize)]
pub struct Server {
    /// With its credentials.
    pub address: Address,
    pub timeout: Duration,
    /// `None` until it has first listed them.
    pub tools: Option<BTreeMap<String, Offer>>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Offer {
    /// As it was last listed; `None` if it no longer is.
    pub definition: Option<Value>,
    pub pinned: Option<Value>,
    pub findings: Vec<Finding>,
}

impl Offer {
    /// `None` if it is not listed.
    pub fn status(&self) -> Option<ToolStatus> {
        Some(match (self.definition.as_ref()?, &self.pinned) {
            (listed, Some(pinned)) if listed == pinned => ToolStatus::Pinned,
            (_, Some(_)) => ToolStatus::Changed,
            _ if self.findings.is_empty() => ToolStatus::Undeclared,
            _ => ToolStatus::Flagged,
        })
    }
}

impl Settings {
    pub fn servers(&self) -> Result<Vec<(SkillName, Server)>> {
        let mut query = self.0.prepare("SELECT json_quote(name), server FROM servers")?;
        let servers = query.query_and_then([], |row| Ok((json_at(row, 0)?, json_at(row, 1)?)))?;
        servers.collect::<Result<_>>().context("cannot read the stored servers")
    }

    pub fn save_server(&self, name: &SkillName, server: &Server) -> Result<()> {
        let values = [name.as_str(), &serde_json::to_string(server)?];
        self.0
            .execute("INSERT OR REPLACE INTO servers VALUES (?, ?)", values)
            .map(drop)
            .context(UNWRITABLE)
    }
}
