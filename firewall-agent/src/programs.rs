//! Finds programs on this host, and says what the kernel would see if one were started.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use firewall_policy::{Action, Program};

use crate::route::Route;

/// Searched after `PATH`, which is short for a service.
const USUAL_DIRECTORIES: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
/// How much of a `#!` line the kernel reads.
const HEAD_BYTES: u64 = 256;
/// How many scripts the kernel lets interpret each other.
const MAX_SCRIPTS: usize = 5;

/// The executable files with this name, in the order in which a shell would find them.
pub fn all_named(name: impl AsRef<OsStr>) -> Vec<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let directories = std::env::split_paths(&path).chain(std::env::split_paths(USUAL_DIRECTORIES));
    let is_executable = |file: &PathBuf| {
        file.metadata().is_ok_and(|it| it.is_file() && it.permissions().mode() & 0o111 != 0)
    };
    let files = directories.filter(|it| it.is_absolute()).map(|it| it.join(name.as_ref()));
    files.filter(is_executable).collect()
}

/// Follows symlinks as far as the path exists: the rest may be installed later.
pub fn real_path(path: &Path) -> Option<PathBuf> {
    Route::of(path).map(|route| route.real)
}

/// As a shell would.
pub fn find(name: &OsStr) -> Result<PathBuf> {
    if name.as_bytes().contains(&b'/') {
        return Ok(name.into());
    }
    let found = all_named(name).into_iter().next();
    found.with_context(|| format!("no program {name:?} is on PATH; give its path"))
}

/// The action that starting `name` would be. A path need not exist here.
pub fn start_of(name: &OsStr, arguments: &[OsString]) -> Result<Action> {
    let mut file = find(name)?;
    let mut arguments: Vec<Vec<u8>> = arguments.iter().map(|it| it.as_bytes().to_vec()).collect();
    let mut script = None;
    for _ in 0..MAX_SCRIPTS {
        let Some((interpreter, option)) = interpreter_of(&file) else { break };
        let own_name = file.as_os_str().as_bytes().to_vec();
        // The kernel finds a script's arguments after its name, which must be there only once.
        let neighbour = option.as_ref().or(arguments.first());
        let mut known = program(&file, &arguments)?;
        known.arguments = known.arguments.filter(|_| neighbour != Some(&own_name));
        script = Some(if script.is_none() { known } else { Program::default() });
        arguments.splice(..0, option.into_iter().chain([own_name]));
        file = interpreter;
    }
    Ok(Action::Exec { program: program(&file, &arguments)?, script })
}

fn program(file: &Path, arguments: &[Vec<u8>]) -> Result<Program> {
    let real = real_path(file).with_context(|| format!("cannot resolve {}", file.display()))?;
    Ok(Program::new(real.as_os_str().as_bytes(), arguments))
}

/// As much of a regular file as the kernel reads for a `#!` line.
pub fn head(file: &Path) -> Option<Vec<u8>> {
    let mut head = Vec::new();
    // It could become a pipe after the test.
    let open = || File::options().read(true).custom_flags(libc::O_NONBLOCK).open(file);
    file.is_file().then(open)?.ok()?.take(HEAD_BYTES).read_to_end(&mut head).ok()?;
    Some(head)
}

/// The interpreter on a script's `#!` line, and the rest of the line as its one option.
fn interpreter_of(file: &Path) -> Option<(PathBuf, Option<Vec<u8>>)> {
    let head = head(file)?;
    let line = head.strip_prefix(b"#!")?.split(|&byte| byte == b'\n').next()?.trim_ascii();
    let mut words = line.splitn(2, |byte| b" \t".contains(byte));
    let interpreter = words.next().filter(|word| !word.is_empty())?;
    Some((OsStr::from_bytes(interpreter).into(), words.next().map(|it| it.trim_ascii().to_vec())))
}
