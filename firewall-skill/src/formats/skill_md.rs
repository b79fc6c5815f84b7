//! `SKILL.md`: frontmatter, then instructions.

use firewall_policy::is_credential;
use serde_json::Value;

use super::document::Document;
use super::{frontmatter, plugin};
use crate::finding::Severity;
use crate::manifest::Tier;
use crate::tools;

/// The names that the same block of `metadata` has had.
const OPENCLAW: [&str; 3] = ["openclaw", "clawdbot", "clawdis"];

pub fn read(document: &mut Document<'_>, bytes: &[u8]) {
    document.package.instructions.push(document.file.clone());
    let (lost, all) =
        (document.text.matches(char::REPLACEMENT_CHARACTER).count(), document.text.chars().count());
    if lost > 0 || all == 0 && bytes.contains(&0) {
        let severity = if 4 * lost >= all { Severity::Warn } else { Severity::Info };
        document.complain_at(
            severity,
            None,
            "encoding",
            "some of it is not text; save it as UTF-8".to_owned(),
        );
    }
    let (keys, body) = frontmatter::read(&document.text);
    document.package.texts.prompt = body.trim().to_owned();
    let root = keys.unwrap_or_else(|fault| {
        let message = format!("the frontmatter cannot be understood: {}", fault.message);
        document.complain_at(Severity::Warn, Some(fault.line), "frontmatter", message);
        Value::Null
    });
    document.identify(&root);
    if !root["trust"].is_null() {
        let trust = document.choice(&root, "trust", Tier::NAMES, Tier::from_name);
        document.package.manifest.trust = trust.or(Some(Tier::Untrusted));
    }
    // Other tools use `capabilities` for a list of keywords.
    let capabilities = if root["capabilities"].is_array() {
        &Value::Null
    } else {
        document.map(&root, "capabilities")
    };
    document.note_unknown(capabilities, &["tools", "domains"], Severity::Info);
    let domains = document.words(capabilities, "domains");
    document.add_domains("domains", &domains);
    for (parent, key) in
        [(capabilities, "tools"), (&root, "allowed-tools"), (&root, "allowed_tools")]
    {
        add_tools(document, parent, key);
    }
    add_requirements(document, &root["metadata"]);
    plugin::add_hooks(document, &root["hooks"]);
}

fn add_tools(document: &mut Document<'_>, parent: &Value, key: &str) {
    if parent[key].is_null() {
        return;
    }
    let listed = document.words(parent, key);
    let domains: Vec<_> =
        listed.iter().filter_map(|it| tools::domain(it)).map(str::to_owned).collect();
    document.add_domains(key, &domains);
    let manifest = &mut document.package.manifest;
    manifest.scopes.shell |= listed.iter().any(|it| tools::is_shell(it));
    manifest.tools.extend(listed.clone());
    manifest.allowed_tools.get_or_insert_default().extend(listed);
}

fn add_requirements(document: &mut Document<'_>, metadata: &Value) {
    // It is often JSON in a string.
    let parsed = metadata.as_str().and_then(|text| serde_json::from_str(text).ok());
    for name in OPENCLAW {
        let block = document.map(parsed.as_ref().unwrap_or(metadata), name);
        let requires = document.map(block, "requires");
        for key in ["bins", "anyBins", "env", "config"] {
            let listed = document.words(requires, key);
            let manifest = &mut document.package.manifest;
            manifest.scopes.secrets |=
                key == "env" && listed.iter().any(|it| is_credential(it, ""));
            manifest.requires.extend(listed);
        }
    }
}
