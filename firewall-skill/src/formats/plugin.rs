//! `.claude-plugin/plugin.json`, with the hooks and the MCP servers that the plugin brings.

use serde_json::Value;

use super::document::Document;
use super::mcp;
use crate::finding::Severity;
use crate::folder::Folder;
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

/// Finds the handlers at any depth, so that a new event or nesting hides none.
pub fn add_hooks(document: &mut Document<'_>, value: &Value) {
    match value {
        Value::Array(items) => items.iter().for_each(|item| add_hooks(document, item)),
        Value::Object(keys) => {
            if let Some(command) = mcp::command_line(value) {
                document.package.manifest.scopes.shell = true;
                document.add_command(command);
            }
            for text in ["prompt", "url"].into_iter().filter_map(|key| value[key].as_str()) {
                document.add_prose(text.to_owned(), false);
            }
            keys.values().for_each(|inner| add_hooks(document, inner));
        }
        _ => {}
    }
}

fn add_servers(document: &mut Document<'_>, value: &Value) {
    let servers = value.get("mcpServers").unwrap_or(value).as_object();
    for (name, entry) in servers.into_iter().flatten() {
        mcp::read(document, name, entry);
    }
}
