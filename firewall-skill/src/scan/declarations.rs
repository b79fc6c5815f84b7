//! What a manifest asks for that needs a second look, and what it leaves out.

use super::passage::{Passage, Voice};
use super::patterns::{self, Pattern};
use crate::finding::FindingKind::{DataScope, FsWriteUnsafe, ToolCreep, UndeclaredScript};
use crate::finding::Severity::{Error, Info};
use crate::finding::{Findings, Spot};
use crate::formats::line_of;
use crate::manifest::{Kind, Manifest, Source};
use crate::package::Package;
use crate::tools;

const SENSITIVE_DATA: [&str; 3] = ["pii", "financial", "customer"];
/// A shell has these in itself.
const BUILT_IN: [&str; 7] = ["cd", "echo", "printf", "pwd", "test", "true", "["];

/// Only an order to use a well-known tool counts: a word such as "Read" is mostly just a word.
static TOOL_USE: Pattern = Pattern::new(
    r"\b(?:use|using|call|invoke|run|with|via) +(?:the +)?[`*]*(?:((?-i:Bash|Write|Edit|MultiEdit|NotebookEdit|WebFetch|WebSearch))[`*]* +tool\b|(mcp__[\w-]+))",
);

pub fn scan(package: &Package, passages: &[Passage], source: Source, findings: &mut Findings) {
    let (manifest, file) = (&package.manifest, &package.main_file);
    let at = |needle: &str| Spot {
        file,
        line: package.texts.raw.get(file).and_then(|text| line_of(text, needle)),
    };
    for scope in manifest.write_scopes().filter(|it| !it.is_in_tmp()) {
        findings.add(
            (FsWriteUnsafe, Error),
            at(&scope.path),
            &scope.path,
            "the write scope is outside /tmp",
        );
    }
    for scope in manifest.scopes.data.iter().filter(|it| SENSITIVE_DATA.contains(&it.as_str())) {
        findings.add((DataScope, Info), at(scope), scope, "it asks for sensitive data");
    }
    if manifest.allowed_tools.is_some() {
        let listed = manifest.tools.iter().map(|tool| (tool.clone(), at(tool)));
        // A plugin's skills have lists of their own.
        let own =
            passages.iter().filter(|it| manifest.kind != Kind::Plugin && !it.file.contains('/'));
        let mut seen = std::collections::HashSet::new();
        for (tool, spot) in listed
            .filter(|(tool, _)| !manifest.allowed().any(|it| tools::covers(it, tool)))
            .chain(own.flat_map(|it| unlisted_uses(it, manifest)))
        {
            if seen.insert(tool.clone()) {
                findings.add(
                    (ToolCreep, Error),
                    spot,
                    &tool,
                    "the tool is used, and `allowed_tools` lacks it",
                );
            }
        }
    }
    if manifest.scripts.is_some() || source == Source::Registry {
        let is_declared =
            |path: &String| manifest.scripts.as_ref().is_some_and(|it| it.contains_key(path));
        let paths = package.files.iter().map(|it| &it.path).chain(&package.links);
        let is_script =
            |path: &&String| path.get(..8).is_some_and(|it| it.eq_ignore_ascii_case("scripts/"));
        for path in paths.filter(is_script).filter(|path| !is_declared(path)) {
            findings.add(
                (UndeclaredScript, Error),
                Spot::whole(path),
                path,
                "skill.json does not declare its permissions",
            );
        }
    }
}

fn unlisted_uses<'a>(passage: &'a Passage, manifest: &Manifest) -> Vec<(String, Spot<'a>)> {
    match passage.voice {
        Voice::Inline if !manifest.allowed().any(tools::is_shell) => {
            vec![("Bash".to_owned(), passage.spot(0))]
        }
        Voice::Inline => {
            let Some(allowed) = tools::programs(manifest.allowed()) else { return Vec::new() };
            let is_unlisted = |program: &String| {
                !BUILT_IN.contains(&program.as_str())
                    && !allowed.iter().any(|it| tools::matches(it, program))
            };
            let programs = tools::programs_in(&passage.text).into_iter().filter(is_unlisted);
            programs.map(|program| (format!("Bash({program})"), passage.spot(0))).collect()
        }
        Voice::Instructions | Voice::Prompt => {
            let found = TOOL_USE
                .regex()
                .captures_iter(passage.text.as_bytes())
                .filter_map(|it| it.get(1).or(it.get(2)));
            let orders =
                found.filter(|it| !passage.is_code(it.start()) && !passage.warns_of(it.start()));
            let is_listed = |tool: &str| {
                manifest.allowed().any(|it| tools::covers(it.split('(').next().unwrap_or(it), tool))
            };
            orders
                .map(|it| (patterns::text(it), passage.spot(it.start())))
                .filter(|(tool, _)| !is_listed(tool))
                .collect()
        }
        _ => Vec::new(),
    }
}
