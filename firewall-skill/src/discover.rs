//! Finds the skills, plugins and MCP servers at or below a path.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::folder::{Stamp, read_alone};
use crate::formats::{self, FOLDER_MANIFESTS, PLUGIN_JSON, SKILL_JSON, SKILL_MD, UniqueKeys};

/// A JSON file with one of these names is a finding if it cannot be read.
const CONFIGURATIONS: [&str; 3] = [".mcp.json", "mcp.json", "claude_desktop_config.json"];

/// Where a skill is read from. Its path has no symlink in it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Origin {
    Folder(PathBuf),
    /// A manifest in our own format, with no files.
    Manifest(PathBuf),
    /// One of the `mcpServers` of a configuration.
    Server(PathBuf, String),
    /// The text of a manifest in our own format, which no file has.
    Given(String),
    /// The name of a server, and its entry without credentials, which no file has either.
    Entry(String, String),
}

#[derive(Default)]
pub struct Discovery {
    pub origins: Vec<Origin>,
    /// Directories that could not be read, and so may hold any skill.
    pub failures: Vec<String>,
    /// What looks like a skill and was passed over.
    pub notes: Vec<String>,
}

impl Origin {
    pub fn of_entry(name: &str, entry: &Value) -> Self {
        Self::Entry(
            name.to_owned(),
            json!({ "mcpServers": { name: formats::harmless(entry) } }).to_string(),
        )
    }

    /// For messages and findings.
    pub fn path(&self) -> &Path {
        self.file().unwrap_or(Path::new("manifest.json"))
    }

    pub fn file(&self) -> Option<&Path> {
        match self {
            Self::Folder(path) | Self::Manifest(path) | Self::Server(path, _) => Some(path),
            Self::Given(_) | Self::Entry(..) => None,
        }
    }

    pub fn folder(&self) -> Option<&Path> {
        matches!(self, Self::Folder(_)).then(|| self.path())
    }

    /// `None` if only reading it again can tell whether it changes.
    pub fn stamp(&self) -> Option<Stamp> {
        Stamp::of_folder(self.folder()?)
    }
}

/// The `mcpServers` of a configuration, by name.
pub fn server_entries(path: &Path) -> Result<Vec<(String, Value)>> {
    let read = || {
        let text = formats::text_of(&read_alone(&real(path)?)?);
        let root = serde_json::from_str(&text).and_then(|UniqueKeys| serde_json::from_str(&text));
        let root: Value = root.context("it is not valid JSON")?;
        let servers = formats::servers(&root, &path.to_string_lossy()).filter(|it| !it.is_empty());
        let servers = servers.context("it has no `mcpServers`")?.into_iter();
        anyhow::Ok(servers.map(|(name, entry)| (name.to_owned(), entry.clone())).collect())
    };
    read().with_context(|| format!("cannot use {}", path.display()))
}

pub fn discover(path: &Path) -> Result<Discovery> {
    let (root, mut found) = (real(path)?, Discovery::default());
    if !root.is_dir() {
        found.origins = origins_at(path)?;
        return Ok(found);
    }
    let mut waiting = vec![root.clone()];
    while let Some(directory) = waiting.pop() {
        let entries =
            match fs::read_dir(&directory).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
                Ok(entries) => entries,
                Err(error) => {
                    found.failures.push(format!("cannot read {}: {error}", directory.display()));
                    continue;
                }
            };
        let is_skill = is_skill_folder(&directory);
        found.origins.extend(is_skill.then(|| Origin::Folder(directory.clone())));
        for entry in entries {
            let (path, name) = (entry.path(), entry.file_name().to_string_lossy().to_lowercase());
            let is_configuration = CONFIGURATIONS.contains(&name.as_str());
            match entry.file_type() {
                Ok(kind) if kind.is_dir() => waiting.push(path),
                Ok(kind) if kind.is_symlink() => {
                    let is_elsewhere = |real: PathBuf| {
                        !real.starts_with(&root) && (is_configuration || is_skill_folder(&real))
                    };
                    if path.canonicalize().is_ok_and(is_elsewhere) {
                        found.notes.push(format!(
                            "{} is a link to elsewhere; name it to scan it",
                            path.display()
                        ));
                    }
                }
                _ if is_skill && FOLDER_MANIFESTS.contains(&name.as_str()) => {}
                _ if name.ends_with(".json") => {
                    let origins = in_json(path.clone(), is_configuration);
                    let text = || formats::text_of(&read_alone(&path).unwrap_or_default());
                    if origins.is_empty()
                        && !is_configuration
                        && name != "plugin.json"
                        && text().contains("\"mcpServers\"")
                    {
                        found.notes.push(format!(
                            "no server in {} could be read; name it to see why",
                            path.display()
                        ));
                    }
                    found.origins.extend(origins);
                }
                _ => {}
            }
        }
    }
    found.origins.sort_by(|a, b| (a.path(), a).cmp(&(b.path(), b)));
    Ok(found)
}

/// What `path` itself is: one skill, or the servers of a configuration.
pub fn origins_at(path: &Path) -> Result<Vec<Origin>> {
    let (shown, real) = (path.display(), real(path)?);
    if real.is_dir() {
        if is_skill_folder(&real) {
            return Ok(vec![Origin::Folder(real)]);
        }
        let servers = in_json(real.join(CONFIGURATIONS[0]), false);
        ensure!(
            !servers.is_empty(),
            "{shown} has no {SKILL_MD}, {SKILL_JSON}, {PLUGIN_JSON} or {}",
            FOLDER_MANIFESTS[0]
        );
        return Ok(servers);
    }
    // Such a file stands for the folder that it is in, even if it is a link.
    let given = std::path::absolute(path)?;
    let lower = given.to_string_lossy().to_lowercase();
    for marker in [SKILL_MD, SKILL_JSON, PLUGIN_JSON, FOLDER_MANIFESTS[0]] {
        let folder = given.ancestors().nth(marker.split('/').count());
        if let Some(folder) =
            folder.filter(|_| lower.ends_with(&format!("/{}", marker.to_lowercase())))
        {
            return Ok(vec![Origin::Folder(self::real(folder)?)]);
        }
    }
    let bytes = read_alone(&real).with_context(|| format!("cannot read {shown}"))?;
    let is_json =
        lower.ends_with(".json") || formats::text_of(&bytes).trim_start().starts_with('{');
    ensure!(is_json, "{shown} is neither a {SKILL_MD} nor a JSON manifest or configuration");
    let origins = in_json(real, true);
    if origins.is_empty() {
        bail!("{shown} configures no MCP server");
    }
    Ok(origins)
}

fn real(path: &Path) -> Result<PathBuf> {
    path.canonicalize().with_context(|| format!("cannot read {}", path.display()))
}

fn is_skill_folder(directory: &Path) -> bool {
    let is_marker = |entry: fs::DirEntry| {
        let name = entry.file_name();
        let is_named = |marker: &str| name.eq_ignore_ascii_case(marker);
        [SKILL_MD, SKILL_JSON, FOLDER_MANIFESTS[0]].into_iter().any(is_named)
            || is_named(FOLDER_MANIFESTS[1])
                && read_alone(&entry.path()).is_ok_and(|it| formats::is_own_manifest(&it))
    };
    fs::read_dir(directory).is_ok_and(|entries| entries.flatten().any(is_marker))
        || directory.join(PLUGIN_JSON).symlink_metadata().is_ok()
}

/// `is_meant` is set if the file must be one of ours, so that a fault in it is not passed over.
fn in_json(path: PathBuf, is_meant: bool) -> Vec<Origin> {
    let bytes = read_alone(&path).unwrap_or_default();
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    // A plugin's servers are its own.
    match formats::server_names(&bytes, &name).filter(|_| name != "plugin.json") {
        Some(servers) => servers.into_iter().map(|it| Origin::Server(path.clone(), it)).collect(),
        None if is_meant || formats::is_own_manifest(&bytes) => vec![Origin::Manifest(path)],
        None => Vec::new(),
    }
}
