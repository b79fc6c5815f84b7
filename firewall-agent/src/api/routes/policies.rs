//! Settings, policies, presets and autonomy levels.

use std::net::IpAddr;

use anyhow::Result;
use firewall_policy::{Autonomy, Decision, PRESETS, Preset, Protocol, SkillName, Stage};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::api::route::{Call, Nothing};
use crate::dry_run;
use crate::refusal::Kind;
use crate::views::{
    AutonomyChange, CallRequest, Page, PolicyDetail, PresetView, SettingsView, Simulation,
};

/// Keys and values as a policy file has them. Null gives a key its default.
#[derive(Deserialize, JsonSchema)]
pub struct Keys(Map<String, Value>);

pub(super) async fn settings(call: Call, _: Nothing) -> Result<SettingsView> {
    Ok(call.service.settings())
}

pub(super) async fn change_settings(call: Call, Keys(keys): Keys) -> Result<SettingsView> {
    call.service.change_settings(keys, call.caller).await
}

pub(super) async fn list(call: Call, _: Nothing) -> Result<Page<PolicyDetail>> {
    Ok(call.paging.page_of_all(call.service.policies()))
}

pub(super) async fn show(call: Call, _: Nothing) -> Result<PolicyDetail> {
    call.service.policy(call.id).await
}

pub(super) async fn create(call: Call, Keys(keys): Keys) -> Result<PolicyDetail> {
    call.service.save_policy(keys, true, call.caller).await
}

pub(super) async fn update(call: Call, Keys(keys): Keys) -> Result<PolicyDetail> {
    call.service.save_policy(keys, false, call.caller).await
}

pub(super) async fn delete(call: Call, _: Nothing) -> Result<PolicyDetail> {
    call.service.delete_policy(call.id, call.caller).await
}

pub fn preset_views() -> Vec<PresetView> {
    let view = |preset: &Preset| PresetView {
        name: preset.name.to_owned(),
        description: preset.description.to_owned(),
        levels: Autonomy::ALL
            .into_iter()
            .filter(|it| it.presets().contains(&preset.name))
            .collect(),
        rules: preset.rules(),
    };
    PRESETS.iter().map(view).collect()
}

pub(super) async fn presets(call: Call, _: Nothing) -> Result<Page<PresetView>> {
    Ok(call.paging.page_of_all(preset_views()))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Level {
    level: Autonomy,
}

pub(super) async fn simulate(call: Call, Level { level }: Level) -> Result<Simulation> {
    call.service.simulate(level).await
}

pub(super) async fn set_autonomy(call: Call, Level { level }: Level) -> Result<AutonomyChange> {
    call.service.set_autonomy(level, call.caller).await
}

pub(super) async fn undo_autonomy(call: Call, _: Nothing) -> Result<AutonomyChange> {
    call.service.undo_autonomy(call.id()?, call.caller).await
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Trial {
    /// A tool call needs none.
    pub skill: Option<SkillName>,
    /// `DEST:PORT`. Give this, `exec` or `tool`.
    pub connect: Option<String>,
    /// `tcp` unless it is given.
    pub protocol: Option<Protocol>,
    /// What the name resolves to. Nothing is looked up.
    pub address: Option<IpAddr>,
    /// A program on the agent's host, and its arguments.
    pub exec: Option<Vec<String>>,
    /// The name of a tool, with the `stage` and the `arguments` of its call.
    pub tool: Option<String>,
    pub stage: Option<Stage>,
    #[serde(default)]
    pub arguments: Value,
    /// What the run has spent already.
    #[serde(default)]
    pub spend_cents: f64,
}

pub(super) async fn test(call: Call, trial: Trial) -> Result<Decision> {
    let Trial { skill, connect, protocol, address, exec, tool, stage, arguments, spend_cents } =
        trial;
    let spent = dry_run::cents(spend_cents)?;
    if tool.is_some() && exec.is_none() {
        let request = CallRequest {
            stage,
            tool,
            arguments,
            destination: connect,
            skill,
            ..Default::default()
        };
        return Ok(call.service.try_call(request, spent, call.caller).await?.decision);
    }
    let skill =
        skill.ok_or_else(|| Kind::Invalid.says("a connection or a program needs a `skill`"))?;
    let action = move || match (connect, exec) {
        (Some(text), None) => dry_run::connect(&text, protocol.unwrap_or(Protocol::Tcp), address),
        (None, Some(words)) => {
            dry_run::exec(&words.into_iter().map(Into::into).collect::<Vec<_>>())
        }
        _ => anyhow::bail!("give either `connect` or `exec`, or else a `tool`"),
    };
    let action = tokio::task::spawn_blocking(action).await?.map_err(|it| Kind::Invalid.says(it))?;
    call.service.test(dry_run::Query { skill, action, spent }).await
}
