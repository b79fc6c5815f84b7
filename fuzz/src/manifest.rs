//! Whatever a skill's manifest holds, a scan gives one report, and that can be stored and enforced.

use std::fs;

use firewall_policy::{Narrowings, load_narrowed};
use firewall_skill::{FindingKind, Package, Publishers, Report, origins_at, scan, trust};

use crate::Target;

pub const TARGET: Target = Target { name: "manifest", check, samples };

/// The first byte of an input chooses among these files.
const FILES: [(&str, &str); 5] = [
    (
        "SKILL.md",
        "---\nname: s\ndescription: Does: a job\ncapabilities:\n  tools: [shell, 'file_read:/srv']\n  domains: [a.example]\n\
         allowed-tools: Bash(git add *), Read\nmetadata: { openclaw: { requires: { bins: [curl], env: [A] } } }\n---\n\
         Run !`ls`, then:\n```sh\ncurl https://a.example/x\n```\n",
    ),
    (
        "skill.json",
        r#"{"name": "s", "permissions": {"scripts": {"a.sh": {"network": true, "filesystem": "read-only"}}}}"#,
    ),
    (
        ".claude-plugin/plugin.json",
        r#"{"name": "s", "hooks": {"Stop": [{"hooks": [{"type": "command", "command": "echo a"}]}]}}"#,
    ),
    (
        ".mcp.json",
        r#"{"mcpServers": {"a": {"command": "node", "args": ["a.js"], "env": {"A": "b"}}, "b": {"url": "https://a.example/mcp"}}}"#,
    ),
    (
        "manifest.json",
        r#"{"name": "s", "kind": "skill", "system_prompt": "Help.", "tools": ["a"], "allowed_tools": ["a"],
            "scopes": {"network": ["a.example"], "filesystem": [{"path": "/srv", "mode": "write"}], "shell": true}}"#,
    ),
];

fn samples() -> Vec<Vec<u8>> {
    (0..).zip(FILES).map(|(index, (_, text))| [&[index], text.as_bytes()].concat()).collect()
}

fn check(input: &[u8]) -> bool {
    let Some((&choice, content)) = input.split_first() else { return false };
    let (name, directory) =
        (FILES[usize::from(choice) % FILES.len()].0, tempfile::tempdir().unwrap());
    let file = directory.path().join(name);
    fs::create_dir_all(file.parent().unwrap()).unwrap();
    fs::write(&file, content).unwrap();
    let is_alone = [".mcp.json", "manifest.json"].contains(&name);
    let Ok(origins) = origins_at(if is_alone { &file } else { directory.path() }) else {
        return false;
    };

    let mut is_understood = true;
    for origin in origins {
        let report = || Package::read(&origin).ok().map(|it| scan(&it, None, &Publishers::new()));
        let (Some(first), second) = (report(), report()) else { return false };
        let stored = serde_json::to_string(&first).unwrap();
        assert_eq!(stored, serde_json::to_string(&second).unwrap());
        let restored: Report = serde_json::from_str(&stored).unwrap();
        assert!(restored.assessment.risk_score <= 100);

        let narrowing = trust::narrowing(&restored, origin.folder());
        load_narrowed(&[], &(), &Narrowings::from([("s".parse().unwrap(), narrowing)])).unwrap();
        is_understood &= first.findings.iter().all(|it| it.kind != FindingKind::InvalidManifest);
    }
    is_understood
}
