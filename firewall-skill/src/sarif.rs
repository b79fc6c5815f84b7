//! Findings as SARIF 2.1.0, which code hosts show beside the source.

use std::fmt::Write;
use std::path::Path;

use serde_json::{Value, json};

use crate::finding::{Finding, FindingKind, Severity};

/// Each finding comes with the name of its skill, and the path of its file.
pub fn sarif<'a>(
    findings: impl Iterator<Item = (&'a str, impl AsRef<Path>, &'a Finding)>,
) -> Value {
    let rule =
        |kind: &FindingKind| json!({ "id": kind, "shortDescription": { "text": kind.meaning() } });
    let results: Value =
        findings.map(|(skill, path, finding)| result(skill, path.as_ref(), finding)).collect();
    json!({
        "$schema": "https://json.schemastore.org/sarif-2.1.0.json",
        "version": "2.1.0",
        "runs": [{
            "tool": { "driver": {
                "name": "skillwall",
                "version": env!("CARGO_PKG_VERSION"),
                "rules": FindingKind::ALL.iter().map(rule).collect::<Value>(),
            } },
            "results": results,
        }],
    })
}

fn result(skill: &str, path: &Path, finding: &Finding) -> Value {
    let mut location = json!({ "artifactLocation": { "uri": uri(path) } });
    if let Some(line) = finding.line {
        location["region"] = json!({ "startLine": line });
    }
    // In a message, brackets make a link and braces a placeholder.
    let text = format!("{}: {}", finding.message, finding.target).replace('\\', r"\\");
    let text = text.replace('[', r"\[").replace(']', r"\]").replace('{', "{{").replace('}', "}}");
    json!({
        "ruleId": finding.kind,
        "ruleIndex": finding.kind as usize,
        "level": match finding.severity {
            Severity::Info => "note",
            Severity::Warn => "warning",
            Severity::Error => "error",
        },
        "message": { "text": text },
        "locations": [{ "physicalLocation": location }],
        "properties": { "skill": skill },
    })
}

fn uri(path: &Path) -> String {
    let mut uri = String::from(if path.is_absolute() { "file://" } else { "" });
    for &byte in path.as_os_str().as_encoded_bytes() {
        if byte.is_ascii_alphanumeric() || b"/-._~".contains(&byte) {
            uri.push(byte.into());
        } else {
            let _ = write!(uri, "%{byte:02X}");
        }
    }
    uri
}
