//! The MCP servers behind the gateway. Each is a skill too, with its scan, its tier and its mode.

mod contact;
mod pins;
mod relay;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use firewall_policy::{Mode, SkillName};
use firewall_skill::{Kind as SkillKind, Origin, Tier};
use serde_json::json;

use self::contact::Line;
pub use self::relay::Relayed;
use super::review::Occasion;
use super::{Caller, Installation, Service, State, Via};
use crate::refusal::{Kind, require};
use crate::store::{Server, Settings};
use crate::upstream::{Address, SESSION};
use crate::views::{NewServer, ServerView, ToolStatus};

const MAX_SERVERS: usize = 256;
const DEFAULT_TIMEOUT: Duration = Duration::from_mins(1);
const MAX_TIMEOUT: Duration = Duration::from_hours(1);
/// How long an operator waits to hear how a server is.
const FIRST_CONTACT: Duration = Duration::from_secs(10);

pub type Servers = BTreeMap<SkillName, Known>;

pub struct Known {
    pub stored: Arc<Server>,
    line: Arc<Line>,
}

pub fn restore(settings: &Settings) -> Result<Servers> {
    let known =
        |(name, server): (_, Server)| (name, Known { stored: server.into(), line: Arc::default() });
    Ok(settings.servers()?.into_iter().map(known).collect())
}

impl State {
    fn server(&self, name: &SkillName) -> Result<&Known> {
        self.servers.get(name).ok_or_else(|| {
            Kind::NotFound
                .says(format!("no server is named \"{name}\"; `skillwall mcp list` shows them"))
        })
    }

    fn server_view(&self, name: &SkillName, with_tools: bool) -> Result<ServerView> {
        let (Known { stored, line }, skill) = (self.server(name)?, self.registry.find(name)?);
        let statuses = || stored.tools.iter().flatten().filter_map(|it| it.1.status());
        let (state, error) = line.state();
        Ok(ServerView {
            name: name.clone(),
            transport: stored.address.transport().to_owned(),
            target: stored.address.shown(),
            tier: skill.record.as_ref().map(|it| it.tier),
            mode: skill.mode(),
            state,
            error,
            tool_count: statuses().count(),
            held_count: statuses().filter(|it| *it != ToolStatus::Pinned).count(),
            tools: with_tools.then(|| pins::views(stored)),
        })
    }
}

impl Service {
    pub fn servers(&self) -> Vec<ServerView> {
        let state = self.state();
        state.servers.keys().filter_map(|name| state.server_view(name, false).ok()).collect()
    }

    /// With its tools, as it lists them now if it can be reached.
    pub async fn server(self: &Arc<Self>, name: SkillName) -> Result<ServerView> {
        self.state().server(&name)?;
        let _ = tokio::time::timeout(FIRST_CONTACT, self.contact(&name)).await;
        self.state().server_view(&name, true)
    }

    /// Under a name that it has already, it gets the new address and keeps its pins.
    pub async fn add_server(
        self: &Arc<Self>,
        new: NewServer,
        caller: Caller,
    ) -> Result<ServerView> {
        let (name, tier, mode) = (new.name.clone(), new.tier, new.mode);
        require!(
            Invalid,
            !name.as_str().contains('.'),
            "a dot ends a server's name in that of a tool, so \"{name}\" cannot have one"
        );
        let may_run = new.command.is_none() || caller.via == Via::Socket;
        require!(Forbidden, may_run, "only root may add a `command`, with `skillwall mcp add`");
        let timeout = new.timeout.map_or(DEFAULT_TIMEOUT, |it| it.0);
        require!(Invalid, timeout <= MAX_TIMEOUT, "a server's `timeout` is 1h at most");
        let (address, own) = (Address::of(new)?, name.clone());
        self.exclusively(move |service| {
            let state = service.state();
            let has_room = state.servers.len() < MAX_SERVERS || state.servers.contains_key(&own);
            drop(state);
            require!(Conflict, has_room, "too many servers: the limit is {MAX_SERVERS}");
            service.install_server(&own, &address, tier, mode, caller)?;

            let state = &mut *service.state();
            let detail = json!({ "transport": address.transport(), "target": address.shown() });
            let tools = state.servers.get(&own).and_then(|it| it.stored.tools.clone());
            let server = Server { address, timeout, tools };
            state.settings.atomically(|| {
                state.settings.save_server(&own, &server)?;
                state.settings.audit(&caller.did("server.added", &own, detail), None)
            })?;
            state.servers.insert(own, Known { stored: server.into(), line: Arc::default() });
            Ok(())
        })
        .await?;
        self.server(name).await
    }

    /// One that was installed from a manifest or a configuration keeps that record.
    fn install_server(
        &self,
        name: &SkillName,
        address: &Address,
        tier: Option<Tier>,
        mode: Option<Mode>,
        caller: Caller,
    ) -> Result<()> {
        let origin = Origin::of_entry(name.as_str(), &address.entry());
        let known = self.state().registry.skills.get(name).cloned();
        let Some(record) = known.as_ref().and_then(|it| it.record.as_ref()) else {
            let tier = tier.or(known.filter(|it| it.stored.is_listed).map(|_| Tier::Approved));
            let installation = Installation {
                origin,
                name: Some(name.clone()),
                source: None,
                tier,
                mode,
                ttl: None,
            };
            return self.install_new(self.draft(installation)?, caller);
        };
        let kind = record.report.manifest.kind;
        require!(
            Conflict,
            kind == SkillKind::McpServer,
            "the name \"{name}\" is already taken by a {kind}"
        );
        require!(
            Conflict,
            tier.is_none_or(|it| it == record.tier),
            "\"{name}\" is installed as {}; remove it to give it another tier",
            record.tier
        );
        if matches!(record.origin, Origin::Entry(..)) {
            self.review_as(name, Some(origin), Occasion::Check, Some(caller))?;
        }
        mode.map_or(Ok(()), |mode| self.command_mode(name, mode, caller))
    }

    /// Its skill goes with it.
    pub async fn remove_server(
        self: &Arc<Self>,
        name: SkillName,
        caller: Caller,
    ) -> Result<ServerView> {
        let view = self.state().server_view(&name, false)?;
        self.remove(name, caller).await.map(|_| view)
    }

    /// Nothing can talk to a server whose agent has gone.
    pub(super) fn end_leftover_servers(&self) {
        let state = self.state();
        let is_servers = |it: &&super::ledger::Launch| {
            state.servers.contains_key(&it.skill)
                && it.session.as_ref().is_some_and(|it| it.as_str() == SESSION)
        };
        for cgroup in
            state.ledger.launches.values().filter(is_servers).filter_map(|it| it.cgroup.as_ref())
        {
            let _ = cgroup.kill();
        }
    }
}
