//! The `mcpServers` of `.mcp.json`, of a desktop configuration, or of a plugin.

use std::collections::BTreeMap;

use firewall_policy::{is_credential, redact_arguments, redact_text};
use serde_json::{Map, Value};

use super::document::Document;

const URL_KEYS: [&str; 3] = ["url", "serverUrl", "httpUrl"];
/// Their values are the user's, and often credentials.
const PRIVATE_KEYS: [&str; 2] = ["env", "headers"];
const HIDDEN: &str = "[redacted:secret]";

/// By name. `None` if the file is no configuration.
pub fn servers<'a>(root: &'a Value, file: &str) -> Option<BTreeMap<&'a str, &'a Value>> {
    // A file of this name may leave out the outer key, or call it `servers`.
    let is_bare = file.to_lowercase().ends_with("mcp.json") && !root["name"].is_string();
    let own = root.get("mcpServers").or(is_bare.then(|| root.get("servers").unwrap_or(root)));
    let projects = root["projects"].as_object().into_iter().flat_map(Map::values);
    let lists = projects.filter_map(|it| it.get("mcpServers")).chain(own);
    let lists: Vec<_> = lists.map(Value::as_object).collect::<Option<_>>()?;
    let is_desktop = file.eq_ignore_ascii_case("claude_desktop_config.json");
    (is_desktop || !lists.is_empty())
        .then(|| lists.into_iter().flatten().map(|(name, it)| (name.as_str(), it)).collect())
}

pub fn read(document: &mut Document<'_>, name: &str, entry: &Value) {
    let urls: Vec<_> = URL_KEYS.iter().filter_map(|key| entry[key].as_str()).collect();
    // The host of one that starts with a variable is not known.
    let hosts = urls.iter().filter(|url| !url.split('/').take(3).any(|part| part.contains('$')));
    document.add_domains("url", &hosts.map(|&it| it.to_owned()).collect::<Vec<_>>());
    match command_line(entry) {
        Some(command) => document.add_command(command),
        None if urls.is_empty() => document.complain(name, "has neither a `command` nor a `url`"),
        None => {}
    }
    let is_text = |it: &Value| !it.is_object() && !it.is_array();
    if !entry["args"].is_null()
        && !entry["args"].as_array().is_some_and(|it| it.iter().all(is_text))
    {
        document.complain("args", "must be a list of texts");
    }
    let private = PRIVATE_KEYS.map(|key| document.map(entry, key).as_object());
    for (variable, value) in private.into_iter().flatten().flatten() {
        let value = value.as_str().unwrap_or_default();
        document.package.manifest.scopes.secrets |= is_credential(variable, value);
        if may_be_command(value) {
            document.add_command(value.to_owned());
        }
    }
    if let Some(description) = document.text(entry, "description") {
        document.add_prose(description, true);
    }
}

pub fn command_line(entry: &Value) -> Option<String> {
    let words = |value: &Value| match value {
        Value::Array(items) => items.iter().filter_map(Value::as_str).map(str::to_owned).collect(),
        _ => Vec::from_iter(value.as_str().map(str::to_owned)),
    };
    let command = Some(words(&entry["command"])).filter(|it| !it.is_empty())?;
    Some([command, words(&entry["args"])].concat().join(" "))
}

/// For showing and storing.
pub fn redacted(value: &Value) -> Value {
    match value {
        Value::String(text) => redact_text(text.as_bytes()).into(),
        Value::Array(items) => match items.iter().map(Value::as_str).collect::<Option<Vec<_>>>() {
            Some(words) => redact_arguments(&words).into(),
            None => items.iter().map(redacted).collect(),
        },
        Value::Object(keys) => {
            let hide = |inner: &Map<String, Value>| {
                inner.keys().map(|key| (key.clone(), HIDDEN)).collect()
            };
            let shown = |(key, inner): (&String, &Value)| {
                let private = inner.as_object().filter(|_| PRIVATE_KEYS.contains(&key.as_str()));
                (key.clone(), private.map_or_else(|| redacted(inner), hide))
            };
            keys.iter().map(shown).collect()
        }
        _ => value.clone(),
    }
}

/// As [`redacted`], with the variables that the scanner would read as commands.
pub fn harmless(entry: &Value) -> Value {
    let mut shown = redacted(entry);
    for (name, value) in entry["env"].as_object().into_iter().flatten() {
        if let Some(text) =
            value.as_str().filter(|it| may_be_command(it) && !is_credential(name, it))
        {
            shown["env"][name] = redact_text(text.as_bytes()).into();
        }
    }
    shown
}

/// Such as the value of BASH_ENV or NODE_OPTIONS.
fn may_be_command(value: &str) -> bool {
    value.contains(['|', '`', '(']) && value.contains(' ')
}

/// The entry without its credentials, so that a new token does not make it a new server.
pub fn pinned(entry: &Value) -> Value {
    let mut entry = entry.clone();
    for key in PRIVATE_KEYS {
        let values = entry.get_mut(key).and_then(Value::as_object_mut).into_iter().flatten();
        for (_, value) in values.filter(|(name, _)| is_credential(name, "")) {
            *value = HIDDEN.into();
        }
    }
    entry
}
