//! Skills.

use std::path::PathBuf;

use anyhow::Result;
use firewall_policy::{Mode, SkillName};
use firewall_skill::{
    Finding, Kind as SkillKind, Origin, ScanVerdict, Source, Tier, origins_at, redact_json,
};
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::{Map, Value, json};

use crate::api::route::{Call, Nothing};
use crate::moment::Period;
use crate::refusal::{Kind, require};
use crate::service::{Installation, SkillEdit};
use crate::skill_view::SkillView;
use crate::views::Page;

/// Whatever looks like a credential in its texts is taken out.
#[derive(JsonSchema)]
#[schemars(transparent, inline)]
pub struct Redacted<T>(pub T);

impl<T: Serialize> Serialize for Redacted<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        redact_json(&serde_json::to_value(&self.0).map_err(serde::ser::Error::custom)?)
            .serialize(serializer)
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Written {
    pub skill: SkillView,
    findings: Vec<Finding>,
    scan_verdict: Option<ScanVerdict>,
}

fn written(skill: SkillView) -> Redacted<Written> {
    Redacted(Written { findings: skill.findings.clone(), scan_verdict: skill.scan_verdict, skill })
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Filter {
    kind: Option<SkillKind>,
    source: Option<Source>,
}

pub(super) async fn list(
    call: Call,
    Filter { kind, source }: Filter,
) -> Result<Redacted<Page<SkillView>>> {
    let mut skills = call.service.skills().await?;
    skills.retain(|it| {
        kind.is_none_or(|kind| kind == it.kind) && source.is_none_or(|source| source == it.source)
    });
    Ok(Redacted(call.paging.page_of_all(skills)))
}

pub(super) async fn show(call: Call, _: Nothing) -> Result<Redacted<SkillView>> {
    call.service.skill(call.id()?).await.map(Redacted)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewSkill {
    /// In place of its own.
    name: Option<SkillName>,
    /// A skill's folder or file on the agent's host. Give this or `manifest`.
    path: Option<PathBuf>,
    /// A manifest in skillwall's own format. `kind` and `description` are added to it.
    manifest: Option<Map<String, Value>>,
    kind: Option<SkillKind>,
    description: Option<String>,
    source: Option<Source>,
    tier: Option<Tier>,
    /// Whatever the scan says.
    mode: Option<Mode>,
    policy: Option<String>,
    /// Remove it after this long.
    ttl: Option<Period>,
}

fn manifest_text<const N: usize>(
    mut manifest: Map<String, Value>,
    defaults: [(&str, Value); N],
) -> String {
    for (key, value) in defaults.into_iter().filter(|it| !it.1.is_null()) {
        manifest.entry(key).or_insert(value);
    }
    format!("{:#}", Value::from(manifest))
}

fn origin_at(path: PathBuf, name: Option<&SkillName>) -> Result<Origin> {
    require!(Invalid, path.is_absolute(), "`path` must be absolute");
    let mut origins = origins_at(&path).map_err(|it| Kind::Invalid.says(it))?;
    if origins.len() > 1 {
        origins.retain(|it| matches!(it, Origin::Server(_, server) if name.is_some_and(|it| it.as_str() == server)));
    }
    origins
        .pop()
        .ok_or_else(|| Kind::Invalid.says("it has several servers; give the `name` of one"))
}

pub(super) async fn create(call: Call, new: NewSkill) -> Result<Redacted<Written>> {
    let NewSkill { name, path, manifest, kind, description, source, tier, mode, policy, ttl } = new;
    let origin = match path {
        Some(path) => {
            let is_alone = manifest.is_none() && kind.is_none() && description.is_none();
            require!(
                Invalid,
                is_alone,
                "with `path`, the files give the manifest, the kind and the description"
            );
            let name = name.clone();
            tokio::task::spawn_blocking(move || origin_at(path, name.as_ref())).await??
        }
        None => {
            let defaults =
                [("name", json!(name)), ("kind", json!(kind)), ("description", json!(description))];
            Origin::Given(manifest_text(manifest.unwrap_or_default(), defaults))
        }
    };
    let installation = Installation { origin, name, source, tier, mode, ttl: ttl.map(|it| it.0) };
    call.service.add_skill(installation, policy, call.caller).await.map(written)
}

/// What is left out stays as it is.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SkillChanges {
    mode: Option<Mode>,
    /// Null detaches its own.
    #[serde(default, deserialize_with = "present")]
    policy: Option<Option<String>>,
    /// For a skill that was added with one. It is scanned, which can make the mode stricter.
    manifest: Option<Map<String, Value>>,
}

fn present<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Option<String>>, D::Error> {
    Option::deserialize(deserializer).map(Some)
}

pub(super) async fn update(
    call: Call,
    SkillChanges { mode, policy, manifest }: SkillChanges,
) -> Result<Redacted<Written>> {
    let manifest = manifest.map(|it| manifest_text(it, [("name", json!(call.id))]));
    call.service
        .edit_skill(call.id()?, SkillEdit { manifest, policy, mode }, call.caller)
        .await
        .map(written)
}

pub(super) async fn delete(call: Call, _: Nothing) -> Result<Redacted<Written>> {
    call.service.delete_skill(call.id()?, call.caller).await.map(written)
}

pub(super) async fn rescan(call: Call, _: Nothing) -> Result<Redacted<Written>> {
    call.service.rescan(call.id()?, call.caller).await.map(written)
}
