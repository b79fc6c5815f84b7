//! A tool's definition is a prompt that the server writes. So each is scanned and pinned, and a
//! model is shown no other until a person has read it.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Result, ensure};
use aws_lc_rs::digest::{SHA256, digest};
use data_encoding::HEXLOWER;
use firewall_policy::{SkillName, Verdict, quoted};
use firewall_skill::{Manifest, findings_in_tool};
use rmcp::model::Tool;
use serde_json::{Value, json};

use crate::records::{Action, Event, SkillChange};
use crate::refusal::{Kind, require};
use crate::service::{Caller, Service};
use crate::store::{Offer, Server};
use crate::upstream::Address;
use crate::views::{Review, ServerView, ToolStatus, ToolView};

const MAX_NAME_BYTES: usize = 128;
/// Within its record, a deeper definition could be too deep to read back.
const MAX_DEPTH: usize = 64;

type Offers = BTreeMap<String, Offer>;

fn hash(definition: &Value) -> String {
    HEXLOWER.encode(&digest(&SHA256, definition.to_string().as_bytes()).as_ref()[..16])
}

pub fn views(server: &Server) -> Vec<ToolView> {
    let view = |(name, offer): (&String, &Offer)| {
        let (status, definition) = offer.status().zip(offer.definition.clone())?;
        Some(ToolView {
            name: name.clone(),
            status,
            hash: hash(&definition),
            pinned: offer.pinned.clone().filter(|it| *it != definition),
            definition,
            findings: offer.findings.clone(),
        })
    };
    server.tools.iter().flatten().filter_map(view).collect()
}

fn depth(value: &Value) -> usize {
    let inner = value
        .as_array()
        .into_iter()
        .flatten()
        .chain(value.as_object().into_iter().flat_map(|it| it.values()));
    inner.map(|it| 1 + depth(it)).max().unwrap_or(0)
}

fn definitions(tools: Vec<Tool>) -> Result<BTreeMap<String, Value>> {
    let mut all = BTreeMap::new();
    for tool in tools {
        let (name, definition) = (tool.name.to_string(), serde_json::to_value(&tool)?);
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_-./".contains(&byte);
        let is_fit = (1..=MAX_NAME_BYTES).contains(&name.len()) && name.bytes().all(is_allowed);
        ensure!(
            is_fit,
            "it has a tool whose name is not 1 to {MAX_NAME_BYTES} letters, digits or any of _-./"
        );
        ensure!(
            depth(&definition) <= MAX_DEPTH,
            "its tool {} is nested over {MAX_DEPTH} deep",
            quoted(&name)
        );
        ensure!(!all.contains_key(&name), "it lists the tool {} twice", quoted(&name));
        all.insert(name, definition);
    }
    Ok(all)
}

/// What a server offers first is pinned, if its scan is clean and its manifest does not leave it out.
fn revised(
    name: &SkillName,
    manifest: &Manifest,
    old: Option<&Offers>,
    listed: BTreeMap<String, Value>,
) -> Offers {
    let gone = old.into_iter().flatten().filter(|it| it.1.pinned.is_some());
    let mut offers: Offers =
        gone.map(|(tool, it)| (tool.clone(), Offer { definition: None, ..it.clone() })).collect();
    for (tool, definition) in listed {
        let known = old.and_then(|it| it.get(&tool));
        let same = known.filter(|it| it.definition.as_ref() == Some(&definition));
        let findings = same.map_or_else(|| findings_in_tool(&definition), |it| it.findings.clone());
        let is_expected = manifest.declares(name.as_str(), &tool).unwrap_or(old.is_none());
        let first =
            (known.is_none() && is_expected && findings.is_empty()).then(|| definition.clone());
        let pinned = known.and_then(|it| it.pinned.clone()).or(first);
        offers.insert(tool, Offer { definition: Some(definition), pinned, findings });
    }
    offers
}

impl Service {
    /// If it fails, the server is not used.
    pub(super) async fn hold_to_pins(
        self: &Arc<Self>,
        name: &SkillName,
        address: &Address,
        tools: Vec<Tool>,
    ) -> Result<()> {
        let (listed, old) = (definitions(tools)?, self.state().server(name)?.stored.clone());
        let known = old
            .tools
            .iter()
            .flatten()
            .filter_map(|(tool, it)| Some((tool, it.definition.as_ref()?)));
        if old.tools.is_some() && known.eq(&listed) {
            return Ok(());
        }
        let (name, address) = (name.clone(), address.clone());
        self.exclusively(move |service| {
            let state = service.state();
            let (old, record) =
                (state.server(&name)?.stored.clone(), state.registry.find(&name)?.record.clone());
            drop(state);
            let Some(record) = record.filter(|_| old.address == address) else {
                anyhow::bail!("it was replaced")
            };
            let offers = revised(&name, &record.report.manifest, old.tools.as_ref(), listed);
            let is_news = |(tool, offer): &(&String, &Offer)| {
                old.tools.as_ref().and_then(|it| it.get(*tool)) != Some(offer)
            };
            let held =
                offers.iter().filter(is_news).filter_map(|(tool, it)| Some((tool, it.status()?)));
            let held: Vec<_> = held
                .filter(|it| it.1 != ToolStatus::Pinned)
                .map(|(tool, it)| format!("{tool} ({it})"))
                .collect();

            let (server, state) =
                (Server { tools: Some(offers), ..Server::clone(&old) }, &mut *service.state());
            state.settings.save_server(&name, &server)?;
            state.servers.entry(name.clone()).and_modify(|it| it.stored = server.into());
            if !held.is_empty() {
                // An approved call was for the tool as it was.
                state.revoke_grants(&service.kernel.maps, |it| {
                    it.event.tool.as_ref().is_some_and(|it| it.starts_with(&format!("{name}.")))
                });
                let shown = held[..held.len().min(8)].join(", ");
                let reason = format!(
                    "tools are held for review: {shown}; `skillwall mcp tools {name}` shows them"
                );
                tracing::warn!(server = %name, "{reason}");
                let change = Action::Skill { change: SkillChange::Held };
                service.record(vec![Event::news(&name, Verdict::PendingApproval, reason, change)]);
            }
            Ok(())
        })
        .await
    }

    /// Pins held tools as they were last listed.
    pub async fn approve_tools(
        self: &Arc<Self>,
        name: SkillName,
        Review { tools }: Review,
        caller: Caller,
    ) -> Result<ServerView> {
        self.exclusively(move |service| {
            let state = &mut *service.state();
            let mut server = Server::clone(&state.server(&name)?.stored);
            let mut held = views(&server);
            held.retain(|it| it.status != ToolStatus::Pinned);
            let is_named = |view: &ToolView, word: &String| {
                [&view.name, &view.hash, &format!("{name}.{}", view.name)].contains(&word)
            };
            if let Some(word) = tools.iter().find(|word| !held.iter().any(|it| is_named(it, word)))
            {
                return Err(Kind::Conflict.says(format!(
                    "no tool that is held has the name or the hash {}",
                    quoted(word)
                )));
            }
            held.retain(|view| tools.is_empty() || tools.iter().any(|word| is_named(view, word)));
            require!(Conflict, !held.is_empty(), "no tool of \"{name}\" is held");
            for (_, offer) in server
                .tools
                .iter_mut()
                .flatten()
                .filter(|it| held.iter().any(|view| view.name == *it.0))
            {
                offer.pinned = offer.definition.clone();
            }
            let detail: Value =
                held.iter().map(|it| json!({ "tool": it.name, "hash": it.hash })).collect();
            state.settings.atomically(|| {
                state.settings.save_server(&name, &server)?;
                state.settings.audit(&caller.did("server.tools_pinned", &name, detail), None)
            })?;
            state.servers.entry(name.clone()).and_modify(|it| it.stored = server.into());
            state.server_view(&name, true)
        })
        .await
    }
}
