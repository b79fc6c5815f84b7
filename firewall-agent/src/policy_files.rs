//! Reads a policy from disk, and answers the loader's questions about this host.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use firewall_policy::limits::FILE_BYTES;
use firewall_policy::{Host, Loaded, NameService, Source};

use crate::{name_service, programs};

/// `path` is a file, or a directory of them.
pub fn load(path: &Path) -> Result<Loaded> {
    parse(&read(path)?)
}

pub fn parse(sources: &[Source]) -> Result<Loaded> {
    Ok(firewall_policy::load(sources, &ThisHost::default())?)
}

/// For a mounted ConfigMap or a file in one: the directory with its present version. The kubelet
/// fills a new one, and then swaps the link `..data`.
pub fn revision(path: &Path) -> Option<PathBuf> {
    let directory = if path.is_dir() { path } else { path.parent()? };
    Some(directory.join(fs::read_link(directory.join("..data")).ok()?))
}

pub fn read(path: &Path) -> Result<Vec<Source>> {
    // From one version, whatever is swapped meanwhile.
    let directory = path.is_dir().then(|| revision(path).unwrap_or(path.to_owned()));
    let files = directory.as_deref().map_or_else(|| Ok(vec![path.to_owned()]), files_in)?;
    let mut room = FILE_BYTES as u64;
    let mut read_file = |file: &PathBuf| {
        let mut bytes = Vec::new();
        File::open(file)
            .and_then(|opened| opened.take(room + 1).read_to_end(&mut bytes))
            .with_context(|| format!("cannot read the policy {}", file.display()))?;
        room = room.checked_sub(bytes.len() as u64).with_context(|| {
            let limit = FILE_BYTES >> 20;
            format!("{}: the policy is larger than the limit of {limit} MiB", file.display())
        })?;
        let name = file.file_name().filter(|_| directory.is_some());
        Ok(Source {
            name: name.map_or(path.to_owned(), |it| path.join(it)).display().to_string(),
            bytes,
        })
    };
    files.iter().map(&mut read_file).collect()
}

/// Hidden files are an editor's, or the kubelet's.
fn files_in(directory: &Path) -> Result<Vec<PathBuf>> {
    let explain = || format!("cannot read the policy directory {}", directory.display());
    let mut files = Vec::new();
    for entry in fs::read_dir(directory).with_context(explain)? {
        let entry = entry.with_context(explain)?;
        let (name, path) = (entry.file_name().to_string_lossy().to_lowercase(), entry.path());
        let is_policy = [".yaml", ".yml", ".json"].iter().any(|ending| name.ends_with(ending));
        if is_policy && !name.starts_with('.') && !path.is_dir() {
            ensure!(path.is_file(), "the policy {} is not a regular file", path.display());
            files.push(path);
        }
    }
    ensure!(!files.is_empty(), "{} has no *.yaml, *.yml or *.json file", directory.display());
    files.sort();
    Ok(files)
}

#[derive(Clone, Default, PartialEq)]
pub struct ThisHost {
    /// Those of the governed pods, each of which has a search domain of its own.
    pub namespaces: BTreeSet<String>,
}

impl Host for ThisHost {
    fn name_service(&self) -> NameService {
        name_service::read(&self.namespaces)
    }

    fn interpreter(&self, path: &str) -> Option<String> {
        firewall_policy::interpreter_of(&programs::head(path.as_ref())?)
    }

    fn resolve(&self, entry: &str) -> Vec<String> {
        let candidates =
            if entry.contains('/') { vec![entry.into()] } else { programs::all_named(entry) };
        let real = candidates.iter().filter_map(|path| programs::real_path(path));
        // Joining nothing adds the slash.
        let marked = real.map(|path| if path.is_dir() { path.join("") } else { path });
        marked.filter_map(|path| path.into_os_string().into_string().ok()).collect()
    }
}
