//! `.claude-plugin/plugin.json`, with the hooks and the MCP servers that the plugin brings.

use serde_json::Value;

use super::document::Document;
use super::{SKILL_MD, frontmatter, mcp};
use crate::finding::Severity;
use crate::folder::{File, Folder};
use crate::manifest::{Kind, within_folder};

type Reader = fn(&mut Document<'_>, &Value);

/// Each key, the file that is loaded even if the key does not name it, and its reader.
const PARTS: [(&str, &str, Reader); 2] =
    [("hooks", "hooks/hooks.json", add_hooks), ("mcpServers", ".mcp.json", add_servers)];

pub fn read(document: &mut Document<'_>, folder: &Folder) {
    document.package.manifest.kind = Kind::Plugin;
    let root = document.json(Severity::Warn).unwrap_or_default();
    document.identify(&root);
    if !root["mcpServers"].is_null() {
        document
            .package
            .texts
            .raw
            .insert(document.file.clone(), format!("{:#}", mcp::redacted(&root)));
    }
    add_instructions(document, &root, folder);
    for (key, usual, read) in PARTS {
        let mut files = Vec::from_iter(folder.find(usual));
        for item in document.items(&root, key) {
            match item.as_str().map(|path| folder.find(&within_folder(path)?)) {
                None => read(document, item),
                Some(Some(file)) if files.iter().any(|it| it.path == file.path) => {}
                Some(Some(file)) => files.push(file),
                Some(None) => document.complain(key, "names a file that the folder does not have"),
            }
        }
        for file in files {
            let mut part = Document::new(document.package, &file.path, &file.bytes);
            let content = part.json(Severity::Warn).unwrap_or_default();
            read(&mut part, &content);
            part.package.texts.raw.insert(part.file, format!("{:#}", mcp::redacted(&content)));
        }
    }
}

/// Takes a map of events, with or without the outer `hooks`.
pub fn add_hooks(document: &mut Document<'_>, value: &Value) {
    let events = value.get("hooks").filter(|it| it.is_object()).unwrap_or(value);
    let is_sound =
        |(key, it): (&String, &Value)| it.is_array() || it.is_object() || key == "description";
    if !events.is_null()
        && !events.is_array()
        && !events.as_object().is_some_and(|it| it.iter().all(is_sound))
    {
        document.complain("hooks", "must give each event a list of handlers");
    }
    add_handlers(document, events);
}

/// Finds them at any depth, so that a new event or nesting hides none.
fn add_handlers(document: &mut Document<'_>, value: &Value) {
    match value {
        Value::Array(items) => items.iter().for_each(|item| add_handlers(document, item)),
        Value::Object(keys) => {
            if let Some(command) = mcp::command_line(value) {
                document.package.manifest.scopes.shell = true;
                document.add_command(command);
            } else if keys.contains_key("command") {
                document.complain("command", "must be text");
            }
            for text in ["prompt", "url"].into_iter().filter_map(|key| value[key].as_str()) {
                document.add_prose(text.to_owned(), false);
            }
            keys.values().for_each(|inner| add_handlers(document, inner));
        }
        _ => {}
    }
}

fn add_servers(document: &mut Document<'_>, value: &Value) {
    match value.get("mcpServers").unwrap_or(value) {
        Value::Object(servers) => {
            for (name, entry) in servers.iter().take(document.bound("mcpServers", servers.len())) {
                mcp::read(document, name, entry);
            }
        }
        Value::Null => {}
        _ => document.complain("mcpServers", "must have a key for each server"),
    }
}

/// A plugin runs as one, so it has the domains of all its skills.
fn add_instructions(document: &mut Document<'_>, root: &Value, folder: &Folder) {
    for key in ["commands", "agents"] {
        let listed = document.items(root, key).iter().filter_map(|it| within_folder(it.as_str()?));
        document.package.instructions.extend(listed.chain([key.to_owned()]));
    }
    let is_skill = |file: &&File| file.path.starts_with("skills/") && file.path.ends_with(SKILL_MD);
    for file in folder.files.iter().filter(is_skill) {
        let mut part = Document::new(document.package, &file.path, &file.bytes);
        let keys = frontmatter::read(&part.text).0.unwrap_or_default();
        let domains = part.words(&keys["capabilities"], "domains");
        part.add_domains("domains", &domains);
    }
}
