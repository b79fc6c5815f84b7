//! `skill.json`: what each script may do.

use std::collections::BTreeMap;

use serde_json::Value;

use super::document::Document;
use crate::finding::Severity;
use crate::manifest::{ScriptPermissions, within_folder};

pub fn read(document: &mut Document<'_>) {
    let root = document.json(Severity::Warn).unwrap_or_default();
    document.identify(&root);
    let mut scripts = BTreeMap::new();
    let permitted = document.map(&root, "permissions");
    // The newer key wins.
    for (parent, key) in [(&root, "scriptPermissions"), (permitted, "scripts")] {
        let Some(listed) = document.map(parent, key).as_object() else { continue };
        for (path, entry) in listed.iter().take(document.bound(key, listed.len())) {
            match within_folder(&path.replace('\\', "/")) {
                Some(inside) if entry.is_object() => {
                    scripts.insert(inside, permissions(document, entry));
                }
                Some(_) => {
                    document.complain(key, "must give each script `network` and `filesystem`")
                }
                None => document.complain(key, "names a script outside the folder"),
            }
        }
    }
    document.package.manifest.scripts = Some(scripts);
}

fn permissions(document: &mut Document<'_>, entry: &Value) -> ScriptPermissions {
    const NAMES: [&str; 2] = ["read-only", "read-write"];
    let writes = |text: &str| Some(NAMES.iter().position(|it| it.eq_ignore_ascii_case(text))? == 1);
    ScriptPermissions {
        network: document.flag(entry, "network"),
        filesystem_write: document.choice(entry, "filesystem", &NAMES, writes).unwrap_or(false),
    }
}
