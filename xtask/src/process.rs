//! Running other programs, and where they put things.

use std::ffi::OsStr;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

pub fn workspace() -> &'static Path {
    let own = Path::new(env!("CARGO_MANIFEST_DIR"));
    own.parent().unwrap_or(own)
}

/// This program is `<target>/debug/xtask`, wherever cargo is configured to build.
pub fn target_dir() -> PathBuf {
    let this = std::env::current_exe().unwrap_or_default();
    this.ancestors().nth(2).map_or_else(|| workspace().join("target"), Path::to_owned)
}

pub fn release_dir() -> PathBuf {
    target_dir().join("release")
}

pub fn cargo(verb: &str) -> Command {
    let mut command = Command::new(std::env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    // `cargo run` describes this package in the environment. Build scripts watch some of those
    // variables, and would run again for each switch between xtask and plain cargo.
    for (name, _) in std::env::vars_os() {
        if ["CARGO_PKG_", "CARGO_MANIFEST_"].iter().any(|it| name.to_string_lossy().starts_with(it))
        {
            command.env_remove(name);
        }
    }
    command.current_dir(workspace()).arg(verb);
    command
}

/// `cargo test`, with root for the tests.
pub fn cargo_test() -> Command {
    let mut tests = cargo("test");
    if !is_root() {
        tests.args(["--config", "target.'cfg(all())'.runner = 'sudo --preserve-env'"]);
    }
    tests.args(["--release", "--locked", "--workspace", "--no-fail-fast"]);
    tests
}

pub fn is_root() -> bool {
    std::fs::metadata("/proc/self").is_ok_and(|own| own.uid() == 0)
}

pub fn as_root(program: impl AsRef<OsStr>) -> Command {
    if is_root() {
        return Command::new(program);
    }
    let mut sudo = Command::new("sudo");
    sudo.arg(program);
    sudo
}

fn describe(command: &Command) -> String {
    let words = std::iter::once(command.get_program()).chain(command.get_args());
    words.map(OsStr::to_string_lossy).collect::<Vec<_>>().join(" ")
}

pub fn run(command: &mut Command) -> Result<()> {
    let shown = describe(command);
    eprintln!("$ {shown}");
    let status = command.status().with_context(|| format!("cannot run `{shown}`"))?;
    ensure!(status.success(), "`{shown}` failed: {status}");
    Ok(())
}

/// As [`run`], with `label` before each line that it prints. Returns those lines.
pub fn run_labelled(label: &str, mut command: Command) -> Result<String> {
    let shown = describe(&command);
    eprintln!("[{label}] $ {shown}");
    let (reader, writer) = std::io::pipe()?;
    command.stdin(Stdio::null()).stdout(writer.try_clone()?).stderr(writer);
    let mut child = command.spawn().with_context(|| format!("cannot run `{shown}`"))?;
    // It holds the pipe open.
    drop(command);
    let (sender, lines) = mpsc::channel();
    std::thread::spawn(move || {
        BufReader::new(reader).split(b'\n').try_for_each(|it| sender.send(it))
    });
    let mut printed = String::new();
    loop {
        match lines.recv_timeout(Duration::from_secs(1)) {
            Ok(line) => {
                let line = String::from_utf8_lossy(&line?).trim_end().to_owned() + "\n";
                print!("[{label}] {line}");
                printed += &line;
            }
            Err(RecvTimeoutError::Disconnected) => break,
            // What a failure leaves running can hold the pipe open for ever.
            Err(_) if child.try_wait()?.is_some_and(|it| !it.success()) => break,
            Err(_) => {}
        }
    }
    let status = child.wait()?;
    ensure!(status.success(), "`{shown}` failed: {status}");
    Ok(printed)
}

/// Both run to their end, whichever fails.
pub fn side_by_side<A, B: Send>(
    first: impl FnOnce() -> Result<A>,
    second: impl FnOnce() -> Result<B> + Send,
) -> Result<(A, B)> {
    std::thread::scope(|scope| {
        let second = scope.spawn(second);
        match (first(), second.join().ok().context("a thread of xtask failed")?) {
            (Err(first), Err(second)) => bail!("{first:#}\nxtask: {second:#}"),
            (first, second) => Ok((first?, second?)),
        }
    })
}

/// Gives this thread, and what it starts, only the processor time that the others leave.
pub fn give_way() -> Result<()> {
    let own = std::fs::read_link("/proc/thread-self")?;
    let id = own.file_name().context("this thread has no id")?;
    read(Command::new("renice").args(["19", "-p"]).arg(id)).map(drop)
}

pub fn read(command: &mut Command) -> Result<String> {
    let shown = describe(command);
    let output =
        command.stdin(Stdio::null()).output().with_context(|| format!("cannot run `{shown}`"))?;
    ensure!(
        output.status.success(),
        "`{shown}` failed: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failure_is_reported_while_its_orphan_holds_the_pipe() {
        // The orphan ends with this process.
        let script = format!("tail --pid={} -f /dev/null & exit 3", std::process::id());
        let mut command = Command::new("sh");
        command.args(["-c", &script]);
        let error = run_labelled("orphan", command).unwrap_err().to_string();
        assert!(error.ends_with("exit status: 3"), "{error}");
    }
}
