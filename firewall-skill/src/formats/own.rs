//! Our own manifest.

use serde_json::Value;

use super::document::{Document, line_of};
use super::text_of;
use crate::finding::Severity;
use crate::limits;
use crate::manifest::{Access, FileScope, Kind, Source, Tier};

const VERSION: u32 = 1;
const KEYS: [&str; 12] = [
    "manifest_version",
    "name",
    "kind",
    "source",
    "description",
    "version",
    "trust",
    "system_prompt",
    "tools",
    "allowed_tools",
    "scopes",
    "signature",
];
/// Other files rarely have these keys.
const MARKS: [&str; 3] = ["scopes", "allowed_tools", "system_prompt"];
const SCOPES: [&str; 6] = ["network", "filesystem", "data", "shell", "eval", "secrets"];

/// Tells ours from the many other files that are called a manifest.
pub fn is_own_manifest(bytes: &[u8]) -> bool {
    let text = text_of(bytes);
    let Ok(root) = serde_json::from_str::<Value>(&text) else {
        return text[..text.floor_char_boundary(256)].contains("\"name\"")
            && MARKS.iter().any(|key| text.contains(&format!("\"{key}\"")));
    };
    let has_only_ours =
        root.as_object().is_some_and(|it| it.keys().all(|key| KEYS.contains(&key.as_str())));
    root["name"].is_string()
        && (root["kind"].as_str().and_then(Kind::from_name).is_some()
            || MARKS
                .iter()
                .any(|key| !root[key].is_null() && (*key != "scopes" || root[key].is_object()))
            || has_only_ours && root["tools"].is_array())
}

/// Returns the content that a signature covers, unless the file is no manifest.
pub fn read(document: &mut Document<'_>) -> Option<Value> {
    let mut root = document.json(Severity::Error)?;
    let fault = match root.get("manifest_version") {
        Some(version)
            if version.to_string().trim_matches('"').parse() != Ok(f64::from(VERSION)) =>
        {
            Some((
                "manifest_version",
                format!("this release reads only `manifest_version` {VERSION}"),
            ))
        }
        _ if root["name"].as_str().is_none_or(str::is_empty) => Some((
            "name",
            format!(
                "a manifest needs a `name`, and a configuration 1 to {} `mcpServers`",
                limits::ITEMS
            ),
        )),
        _ => None,
    };
    if let Some((key, message)) = fault {
        document.complain_at(Severity::Error, line_of(&document.text, key), key, message);
        return None;
    }
    document.note_unknown(&root, &KEYS, Severity::Info);
    document.identify(&root);
    let kind = document.choice(&root, "kind", Kind::NAMES, Kind::from_name);
    let source = document.choice(&root, "source", Source::NAMES, Source::from_name);
    let trust = document.choice(&root, "trust", Tier::NAMES, Tier::from_name);
    let manifest = &mut document.package.manifest;
    (manifest.kind, manifest.source) = (kind.unwrap_or(manifest.kind), source);
    manifest.trust = [trust, manifest.trust].into_iter().flatten().min();
    if let Some(prompt) = document.text(&root, "system_prompt") {
        document.package.texts.prompt.insert_str(0, &prompt);
        document.add_prose(prompt, false);
    }
    read_tools(document, &root);
    let scopes = document.map(&root, "scopes");
    read_scopes(document, scopes);
    let signature = root.as_object_mut()?.remove("signature").unwrap_or_default();
    document.package.signature = document.word(&signature, "signature");
    Some(root)
}

/// A tool is a name, or an object with one.
fn read_tools(document: &mut Document<'_>, root: &Value) {
    for tool in document.items(root, "tools") {
        let name = document.word(tool.get("name").unwrap_or(tool), "tools");
        document.package.manifest.tools.extend(name);
        add_strings(document, tool, false);
    }
    if !root["allowed_tools"].is_null() {
        let allowed = document.words(root, "allowed_tools");
        document.package.manifest.allowed_tools.get_or_insert_default().extend(allowed);
    }
}

/// A model reads all of a tool's definition, down to its parameters.
fn add_strings(document: &mut Document<'_>, value: &Value, is_description: bool) {
    match value {
        Value::String(text) => document.add_prose(text.clone(), is_description),
        Value::Array(items) => {
            items.iter().for_each(|it| add_strings(document, it, is_description))
        }
        Value::Object(keys) => {
            for (key, inner) in keys.iter().filter(|(key, _)| !key.starts_with('$')) {
                add_strings(document, inner, key == "description");
            }
        }
        _ => {}
    }
}

fn read_scopes(document: &mut Document<'_>, scopes: &Value) {
    // A misspelt one would go unscored.
    document.note_unknown(scopes, &SCOPES, Severity::Warn);
    let network = document.words(scopes, "network");
    document.add_domains("network", &network);
    for entry in document.items(scopes, "filesystem") {
        let mode = document.choice(entry, "mode", Access::NAMES, Access::from_name);
        match document.word(&entry["path"], "path").zip(mode) {
            Some((path, mode)) => {
                document.package.manifest.scopes.filesystem.push(FileScope { path, mode })
            }
            None => document.complain("filesystem", "must give each entry a `path` and a `mode`"),
        }
    }
    let data = document.words(scopes, "data");
    let [shell, eval, secrets] = ["shell", "eval", "secrets"].map(|key| document.flag(scopes, key));
    let all = &mut document.package.manifest.scopes;
    all.data.extend(data.iter().map(|it| it.to_lowercase()));
    (all.shell, all.eval, all.secrets) = (all.shell | shell, eval, all.secrets | secrets);
}
