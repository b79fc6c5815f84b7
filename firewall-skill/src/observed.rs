//! What a skill that nobody registered was seen to do, which stands in for its manifest.

use std::collections::BTreeSet;

use firewall_policy::Domain;
use serde::{Deserialize, Serialize};

use crate::folder::hash_of;
use crate::manifest::{Kind, Source};
use crate::package::{Package, Quote};

/// How many of each are kept, and how much of one.
const KEPT: usize = 32;
const KEPT_CHARS: usize = 256;
/// Stands for a file in findings.
const EVENTS: &str = "(events)";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Observed {
    programs: BTreeSet<String>,
    commands: BTreeSet<String>,
    hosts: BTreeSet<Domain>,
}

/// Tells whether it is new.
fn keep<T: Ord>(set: &mut BTreeSet<T>, item: T) -> bool {
    set.len() < KEPT && set.insert(item)
}

impl Observed {
    /// Each of these two tells whether it has added anything. `argv` must be redacted.
    pub fn add_command(&mut self, program: &str, argv: &[String]) -> bool {
        let cut = |text: &str| text.chars().take(KEPT_CHARS).collect();
        keep(&mut self.programs, cut(program)) | keep(&mut self.commands, cut(&argv.join(" ")))
    }

    pub fn add_host(&mut self, host: &str) -> bool {
        host.parse().is_ok_and(|host| keep(&mut self.hosts, host))
    }

    pub fn package(&self, name: &str) -> Package {
        let mut package = Package::empty(name, Kind::Skill, EVENTS);
        let tools: Vec<_> = self.programs.iter().map(|it| format!("Bash({it} *)")).collect();
        let manifest = &mut package.manifest;
        manifest.source = Some(Source::AutoDetected);
        manifest.description = "Nobody registered it. This is what it was seen to try.".to_owned();
        (manifest.scopes.shell, manifest.scopes.network) =
            (!tools.is_empty(), self.hosts.iter().cloned().collect());
        (manifest.tools, manifest.allowed_tools) = (tools.clone(), Some(tools));
        let quote = |text: &String| Quote {
            file: EVENTS.to_owned(),
            line: None,
            text: text.clone(),
            is_description: false,
        };
        package.commands = self.commands.iter().map(quote).collect();
        let raw = format!("{:#}", serde_json::json!(self));
        package.content_hash = hash_of(raw.as_bytes());
        package.texts.raw.insert(EVENTS.to_owned(), raw);
        package
    }
}
