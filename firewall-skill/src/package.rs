//! One skill, read from its files and not yet judged.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result};
use firewall_policy::{interpreter_of, is_interpreter};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::discover::Origin;
use crate::finding::{FindingKind, Findings, Severity, Spot};
use crate::folder::{File, Folder, read_alone};
use crate::formats;
use crate::limits;
use crate::manifest::{Kind, Manifest};
use crate::scan::files::{Role, interpreter_for};

pub struct Package {
    pub manifest: Manifest,
    pub texts: Texts,
    pub content_hash: String,
    /// False if part of the content was not read, so that no signature can vouch for it.
    pub is_whole: bool,
    /// The file that declares it.
    pub(crate) main_file: String,
    pub(crate) files: Vec<File>,
    /// The paths of the symlinks that stay within the folder.
    pub(crate) links: Vec<String>,
    /// What a configuration has run: hooks, and the commands of servers.
    pub(crate) commands: Vec<Quote>,
    /// What a model is shown, where that is not a file's text as it stands.
    pub(crate) prose: Vec<Quote>,
    /// The files, and the directories of prose, that a harness takes for instructions.
    pub(crate) instructions: Vec<String>,
    pub(crate) signature: Option<String>,
    pub(crate) findings: Findings,
}

/// A string from a manifest.
pub(crate) struct Quote {
    pub file: String,
    pub line: Option<usize>,
    pub text: String,
    /// Set for a description, whose addresses are links unless it says otherwise.
    pub is_description: bool,
}

/// For a person to read.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Texts {
    /// The instructions for the model.
    pub prompt: String,
    /// The files that declare it, by name.
    pub raw: BTreeMap<String, String>,
}

/// What a skill brings along besides its manifest.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Contents {
    pub files: usize,
    /// Programs, scripts, hooks and inline commands. With none, it is only a prompt.
    pub code: usize,
    /// By path, each with the name of its interpreter.
    pub scripts: BTreeMap<String, String>,
}

impl Package {
    /// Fails only if the origin cannot be opened. What is wrong within it is a finding.
    pub fn read(origin: &Origin) -> Result<Self> {
        let path = origin.path();
        let name = |part: Option<&std::ffi::OsStr>| {
            part.unwrap_or_default().to_string_lossy().into_owned()
        };
        let file = name(path.file_name());
        let alone = || read_alone(path).with_context(|| format!("cannot read {}", path.display()));
        Ok(match origin {
            Origin::Folder(_) => formats::of_folder(&file, Folder::read(path)?),
            Origin::Manifest(_) => formats::of_manifest(&name(path.file_stem()), &file, &alone()?),
            Origin::Given(text) => formats::of_manifest("manifest", &file, text.as_bytes()),
            Origin::Entry(server, text) => formats::of_server(server, "mcp.json", text.as_bytes())
                .with_context(|| format!("the entry of the server {server:?} is malformed"))?,
            Origin::Server(_, server) => formats::of_server(server, &file, &alone()?)
                .with_context(|| format!("{} has no server {server:?}", path.display()))?,
        })
    }

    pub(crate) fn empty(name: &str, kind: Kind, main_file: &str) -> Self {
        Self {
            manifest: Manifest::named(name, kind),
            texts: Texts::default(),
            content_hash: String::new(),
            is_whole: true,
            main_file: main_file.to_owned(),
            files: Vec::new(),
            links: Vec::new(),
            commands: Vec::new(),
            prose: Vec::new(),
            instructions: Vec::new(),
            signature: None,
            findings: Findings::default(),
        }
    }

    /// Fails if it cannot be registered at all: its manifest is no manifest, or it cannot be pinned.
    pub fn validate(&self, path: &Path) -> Result<()> {
        let is_fatal = |kind| matches!(kind, FindingKind::InvalidManifest | FindingKind::HugeFile);
        match self.findings.iter().find(|it| it.severity == Severity::Error && is_fatal(it.kind)) {
            Some(finding) => anyhow::bail!("{}: {}", path.display(), finding.message),
            None => Ok(()),
        }
    }

    /// Where the main file has this word.
    pub(crate) fn spot_of(&self, word: &str) -> Spot<'_> {
        let text = self.texts.raw.get(&self.main_file);
        Spot::at(&self.main_file, text.and_then(|text| formats::line_of(text, word)))
    }

    pub(crate) fn contents(&self, inline_commands: usize) -> Contents {
        let code: Vec<_> = self
            .files
            .iter()
            .filter(|it| matches!(Role::of(it), Role::Script | Role::Program))
            .collect();
        let is_declared =
            |file: &File| self.manifest.script_permissions().any(|it| *it.0 == file.path);
        let script = |file: &&File| {
            let by_name = || {
                interpreter_for(&file.path)
                    .filter(|_| is_declared(file) || file.path.starts_with("scripts/"))
            };
            let interpreter =
                interpreter_of(&file.bytes).or_else(|| by_name().map(str::to_owned))?;
            (is_interpreter(&interpreter) && file.path.len() <= limits::ITEM_BYTES)
                .then(|| (file.path.clone(), interpreter))
        };
        Contents {
            files: self.files.len(),
            code: code.len() + self.commands.len() + inline_commands,
            scripts: code.iter().filter_map(script).take(limits::ITEMS).collect(),
        }
    }
}
