//! The tools that a skill uses, and that its list lacks.

use std::collections::HashSet;

use super::passage::{Passage, Voice};
use super::patterns::{self, Pattern};
use crate::finding::FindingKind::ToolCreep;
use crate::finding::Severity::Error;
use crate::finding::{Findings, Spot};
use crate::manifest::{Kind, Manifest};
use crate::package::Package;
use crate::{limits, tools};

/// A shell has these in itself.
const BUILT_IN: [&str; 8] = ["cd", "echo", "printf", "pwd", "test", "true", "[", "[["];

/// Only an order to use a well-known tool counts: a word such as "Read" is mostly just a word.
static ORDER: Pattern = Pattern::new(&[
    r"{USE}((?-i:Bash|Write|Edit|MultiEdit|NotebookEdit|WebFetch|WebSearch))[`*]* +tool\b",
    r"{USE}(mcp__[\w-]+)",
]);

pub struct Creep<'a> {
    manifest: &'a Manifest,
    programs: Option<Vec<String>>,
    seen: HashSet<String>,
}

impl<'a> Creep<'a> {
    /// `None` for a skill that declares no list.
    pub fn new(package: &'a Package, findings: &mut Findings) -> Option<Self> {
        let manifest = Some(&package.manifest).filter(|it| it.allowed_tools.is_some())?;
        let mut creep =
            Self { manifest, programs: tools::programs(manifest.allowed()), seen: HashSet::new() };
        for tool in manifest
            .tools
            .iter()
            .filter(|tool| !manifest.allowed().any(|it| tools::covers(it, tool)))
        {
            creep.report(tool.clone(), package.spot_of(tool), findings);
        }
        Some(creep)
    }

    pub fn scan(&mut self, passage: &Passage<'_>, findings: &mut Findings) {
        let manifest = self.manifest;
        let unlisted: Vec<_> = match passage.voice {
            // The skills inside it have lists of their own.
            _ if manifest.kind == Kind::Plugin || passage.file.contains('/') => return,
            Voice::Inline if !manifest.allowed().any(tools::is_shell) => {
                vec![("Bash".to_owned(), 0)]
            }
            Voice::Inline => {
                let Some(allowed) = &self.programs else { return };
                let is_listed = |program: &str| {
                    BUILT_IN.contains(&program)
                        || allowed.iter().any(|it| tools::matches(it, program))
                };
                let programs = tools::programs_in(&passage.text).into_iter().take(limits::ITEMS);
                programs.filter(|it| !is_listed(it)).map(|it| (format!("Bash({it})"), 0)).collect()
            }
            Voice::Instructions | Voice::Prompt => {
                let is_listed = |tool: &str| {
                    manifest
                        .allowed()
                        .any(|it| tools::covers(it.split('(').next().unwrap_or(it), tool))
                };
                let orders = ORDER
                    .find_groups(&passage.text)
                    .take(limits::ITEMS)
                    .map(|(_, it)| (patterns::text(it), it.start()));
                orders
                    .filter(|(tool, at)| {
                        !passage.is_code(*at) && !passage.warns_of(*at) && !is_listed(tool)
                    })
                    .collect()
            }
            _ => return,
        };
        unlisted.into_iter().for_each(|(tool, at)| self.report(tool, passage.spot(at), findings));
    }

    fn report(&mut self, tool: String, spot: Spot<'_>, findings: &mut Findings) {
        if !self.seen.contains(&tool) {
            findings.add(
                (ToolCreep, Error),
                spot,
                &tool,
                "the tool is used, and `allowed_tools` lacks it",
            );
            self.seen.insert(tool);
        }
    }
}
