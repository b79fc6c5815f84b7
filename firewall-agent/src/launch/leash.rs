//! What the command of an untrusted skill gets of what the skill declared, and its scratch directory.

use std::ffi::{OsStr, OsString};
use std::fs::{self, DirBuilder};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, lchown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use firewall_policy::is_interpreter;
use firewall_skill::trust::{Leash, Writes};

use super::privileges::Identity;

/// How many words of a command are looked up as files.
const MAX_MENTIONS: usize = 4096;

/// Whether the launch has the network, and where it may write.
pub fn settle(leash: &Leash, folder: Option<&Path>, words: &[OsString]) -> (bool, Writes) {
    let launched = launched_file(words).and_then(|word| fs::canonicalize(word).ok());
    // As in `sh -c 'cd skill && scripts/a.sh'`.
    let pieces = words
        .iter()
        .flat_map(|word| word.as_bytes().split(|byte| b" \t\n;&|()<>'\"`=".contains(byte)));
    let paths =
        words.iter().map(Path::new).chain(pieces.map(|it| Path::new(OsStr::from_bytes(it))));
    let places = paths
        .take(MAX_MENTIONS)
        .flat_map(|path| [Some(path.to_owned()), folder.map(|it| it.join(path))]);
    let mentions: Vec<_> = places.flatten().filter_map(|path| path.canonicalize().ok()).collect();
    leash.settle(launched.as_deref(), &mentions)
}

/// The command, or the file that it has one of the system's interpreters run.
fn launched_file(words: &[OsString]) -> Option<&OsString> {
    let (program, arguments) = words.split_first()?;
    let (name, is_path) =
        (Path::new(program).file_name()?.to_str()?, program.as_bytes().contains(&b'/'));
    let is_systems = || {
        fs::canonicalize(program).is_ok_and(|it| {
            ["/usr", "/bin", "/opt", "/nix"].iter().any(|tree| it.starts_with(tree))
        })
    };
    if !is_interpreter(name) || is_path && !is_systems() {
        return is_path.then_some(program);
    }
    // Any other option could run other code than the file.
    let harmless: &[&str] = match name {
        "uv" | "deno" | "bun" => &["run", "--script"],
        _ if name.starts_with("python") => &["-u", "-B", "-I"],
        _ if name.ends_with("sh") => &["-e", "-u", "-x", "-eu"],
        _ => &[],
    };
    arguments.iter().find(|word| !harmless.iter().any(|it| word == it))
}

/// Removed with the launch.
pub struct Scratch(PathBuf);

impl Scratch {
    /// A nested run may be unable to write anywhere but in its parent's.
    pub fn new(identity: &Identity, is_nested: bool) -> Result<Self> {
        let base = if is_nested { std::env::temp_dir() } else { "/tmp".into() };
        let create = || {
            let path = base
                .canonicalize()?
                .join(format!("skillwall-scratch-{:016x}", rand::random::<u64>()));
            DirBuilder::new().mode(0o700).create(&path)?;
            let scratch = Self(path);
            lchown(&scratch.0, Some(identity.user().uid), None).map(|()| scratch)
        };
        create().with_context(|| format!("cannot make a scratch directory in {}", base.display()))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // It follows no link that the run has left there.
        let _ = fs::remove_dir_all(&self.0);
    }
}
