//! What the gateway does for its clients: one list of every server's tools, and judged calls.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use firewall_policy::{Cents, SkillName, Verdict};
use rmcp::model::{CallToolResult, Tool};
use serde_json::Value;
use tokio::task::JoinSet;

use super::contact::Line;
use crate::service::{Caller, Service};
use crate::store::Server;
use crate::upstream::Link;
use crate::views::{Audience, CallRequest, CallVerdict, Notices, ServerState, ToolStatus};

/// How long a list waits for a server. After that, it has the tools that were last seen.
const LIST_PATIENCE: Duration = Duration::from_secs(3);

type Reached = (Arc<Link>, Arc<Server>, Arc<Line>);

pub enum Relayed {
    /// With what the kernel stopped behind it.
    Answered(Result<CallToolResult, String>, Notices),
    Stopped(CallVerdict),
    Unknown,
}

impl Service {
    /// Each as `<server>.<tool>`. `context` says who asks.
    pub async fn offered_tools(
        self: &Arc<Self>,
        context: &CallRequest,
        caller: Caller,
    ) -> Vec<Tool> {
        let lines: Vec<_> =
            self.state().servers.iter().map(|(name, it)| (name.clone(), it.line.clone())).collect();
        let contact = |(name, line): (SkillName, Arc<Line>)| {
            let (service, patience) = (self.clone(), LIST_PATIENCE.saturating_sub(line.waited()));
            async move {
                let reached = tokio::time::timeout(patience, service.contact(&name)).await;
                reached
                    .map_or(line.state().0 != ServerState::Failed, |it| it.is_ok())
                    .then_some(name)
            }
        };
        let mut alive: Vec<_> = JoinSet::from_iter(lines.into_iter().map(contact))
            .join_all()
            .await
            .into_iter()
            .flatten()
            .collect();
        alive.sort();

        let mut tools = Vec::new();
        for name in alive {
            let Ok(server) = self.state().server(&name).map(|it| it.stored.clone()) else {
                continue;
            };
            for (tool, offer) in
                server.tools.iter().flatten().filter(|it| it.1.status() == Some(ToolStatus::Pinned))
            {
                let full = format!("{name}.{tool}");
                let pinned =
                    offer.pinned.clone().filter(|_| self.is_offered(&full, context, caller));
                tools.extend(pinned.and_then(|it| serde_json::from_value(it).ok()).map(
                    |mut tool: Tool| {
                        tool.name = full.into();
                        tool
                    },
                ));
            }
        }
        tools
    }

    pub async fn relay(self: &Arc<Self>, request: CallRequest, caller: Caller) -> Result<Relayed> {
        let full = request.tool.clone().unwrap_or_default();
        let (prefix, tool) = full.split_once('.').unwrap_or_default();
        let (link, server, line) = match self.link_for(prefix, tool).await {
            Ok(Some(found)) => found,
            // What cannot be called is not charged or held, but a denial is still one.
            missed => {
                let tried =
                    self.try_call(request.clone(), Cents::default(), caller).await?.decision;
                if tried.verdict == Verdict::Deny && (missed.is_err() || tried.rule.is_some()) {
                    return self.evaluate_relayed(request, caller).await.map(Relayed::Stopped);
                }
                return Ok(missed.err().map_or(Relayed::Unknown, |error| {
                    Relayed::Answered(
                        Err(failure(prefix, &format!("{error:#}"))),
                        Notices::default(),
                    )
                }));
            }
        };
        let judged = self.evaluate_relayed(request, caller).await?;
        if !judged.decision.verdict.passes() {
            return Ok(Relayed::Stopped(judged));
        }
        let arguments = if let Value::Object(keys) = judged.arguments { Some(keys) } else { None };
        let result = link.call(tool, arguments, server.timeout).await.map_err(|error| {
            line.doubt();
            failure(prefix, &server.address.scrub(&format!("{error:#}")))
        });
        let notices =
            self.take_notices(Audience { run_id: Some(line.run.clone()), session_id: None }).await;
        Ok(Relayed::Answered(result, notices))
    }

    /// `None` if there is no such tool.
    async fn link_for(self: &Arc<Self>, prefix: &str, tool: &str) -> Result<Option<Reached>> {
        let Ok(name) = prefix.parse::<SkillName>() else { return Ok(None) };
        let known =
            || self.state().servers.get(&name).map(|it| (it.stored.clone(), it.line.clone()));
        let Some((server, line)) = known() else { return Ok(None) };
        let has_it =
            |server: &Server| server.tools.as_ref().and_then(|it| it.get(tool)?.status()).is_some();
        if let Some(link) = line.fresh_link().filter(|_| has_it(&server)) {
            return Ok(Some((link, server, line)));
        }
        let reached = tokio::time::timeout(server.timeout, self.contact(&name)).await;
        let link =
            reached.map_err(|_| anyhow!("it did not answer within {:?}", server.timeout))??;
        Ok(known().filter(|it| has_it(&it.0)).map(|(server, line)| (link, server, line)))
    }
}

fn failure(server: &str, fault: &str) -> String {
    format!("the server \"{server}\" failed: {fault}")
}
