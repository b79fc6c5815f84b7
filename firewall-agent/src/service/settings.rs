//! `settings`, as the API shows and changes them.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Result;
use firewall_policy::{Config, Managed, Secret, Webhook};
use serde_json::{Map, Value, json};

use super::definitions::{Edit, check_writable, is_in_file};
use super::{Caller, Service};
use crate::refusal::require;
use crate::views::SettingsView;

/// They are shown beside the settings, and may come back with them.
const DERIVED: [&str; 2] = ["autonomy", "read_only"];

fn values(config: &Config) -> BTreeMap<String, Value> {
    let webhook = |hook: &Webhook| match &hook.secret {
        None => json!({ "url": hook.shown_url() }),
        Some(Secret::Text(_)) => json!({ "url": hook.shown_url(), "secret": "[redacted]" }),
        Some(Secret::File(path)) => json!({ "url": hook.shown_url(), "secret_file": path }),
    };
    let values = [
        ("observe_mode", json!(config.observe_mode)),
        (
            "resolvers",
            json!(config.setting_places.contains_key("resolvers").then(|| config.resolvers())),
        ),
        ("name_grace_seconds", json!(config.name_grace.as_secs())),
        ("profile", json!(config.profile.name())),
        ("skills_dir", json!(config.skills_dir)),
        ("approval_timeout_seconds", json!(config.approval_timeout.as_secs())),
        ("approval_webhook", json!(config.approval_webhook.as_ref().map(webhook))),
        ("anomaly_warmup_seconds", json!(config.anomaly_warmup.as_secs())),
        ("reputation", json!(config.reputation)),
    ];
    values.map(|(key, value)| (key.to_owned(), value)).into()
}

/// Null gives a setting its default. The value that is shown changes nothing, redacted or not.
pub fn set(config: &Config, managed: &mut Managed, key: &str, value: Value) -> Result<()> {
    let shown = values(config);
    let known = shown.keys().map(String::as_str).collect::<Vec<_>>().join(", ");
    require!(
        Invalid,
        shown.contains_key(key),
        "unknown setting {}; there are {known}",
        firewall_policy::quoted(key)
    );
    if shown[key] != value {
        check_writable(format!("the setting `{key}`"), config.setting_places.get(key))?;
        match value {
            Value::Null => managed.settings.remove(key),
            value => managed.settings.insert(key.to_owned(), value),
        };
    }
    Ok(())
}

impl Service {
    pub fn settings(&self) -> SettingsView {
        let config = self.state().policy.config.clone();
        let in_files = config.setting_places.iter().filter(|it| is_in_file(it.1));
        SettingsView {
            values: values(&config),
            autonomy: self.autonomy(),
            read_only: in_files
                .map(|(key, place)| (key.to_string(), place.file.to_string()))
                .collect(),
        }
    }

    /// Those that are not given stay as they are.
    pub async fn change_settings(
        self: &Arc<Self>,
        changes: Map<String, Value>,
        caller: Caller,
    ) -> Result<SettingsView> {
        self.exclusively(move |service| {
            let edit = Edit {
                caller,
                action: "settings.updated",
                target: "settings",
                can_be_undone: false,
            };
            let level = json!(service.autonomy());
            let is_same = changes.get("autonomy").is_none_or(|it| *it == level);
            require!(
                Invalid,
                is_same,
                "the autonomy level is no setting; it has a route and a command of its own"
            );
            service.redefine(edit, |config, managed| {
                let mut given = changes.into_iter().filter(|it| !DERIVED.contains(&it.0.as_str()));
                given.try_for_each(|(key, value)| set(config, managed, &key, value))
            })?;
            Ok(service.settings())
        })
        .await
    }
}
