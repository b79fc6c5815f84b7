//! A place to run skillwall for real without touching the host. Everything here needs root, and
//! panics when something is amiss.

pub mod api;
pub mod bpf;
pub mod cluster;
pub mod dns;
pub mod greeting;
mod lab;
pub mod mcp;
mod probe;
mod server;
mod skills;
pub mod step;
pub mod workload;

use std::path::{Path, PathBuf};
use std::process::Output;
use std::time::{Duration, Instant};

pub use lab::{Lab, MEMBER, NOBODY};
pub use probe::Probe;
pub use server::{Daemon, Sink, TcpServer};

/// Long enough for an emulated machine. No test passes by waiting it out.
pub const DEADLINE: Duration = Duration::from_secs(120);

/// What `cargo xtask test` has prepared, by the variable that it sets.
#[track_caller]
pub fn prepared(variable: &str) -> PathBuf {
    std::env::var_os(variable)
        .unwrap_or_else(|| panic!("{variable} is not set; use `cargo xtask test`"))
        .into()
}

pub fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name(path)
}

/// A field of a file in /proc that counts in KiB.
pub fn megabytes(file: &str, field: &str) -> f64 {
    let text = std::fs::read_to_string(file).unwrap();
    let line = text.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')).unwrap();
    line.split_whitespace().next().unwrap().parse::<f64>().unwrap() * 1024.0 / 1e6
}

/// Waits until `condition` holds.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < DEADLINE, "gave up waiting until {what}");
        std::thread::sleep(
            (start.elapsed() / 4).clamp(Duration::from_millis(2), Duration::from_millis(250)),
        );
    }
}

/// A default-deny policy for the skill `s`, with these rules and then one that allows any program.
pub fn policy<R: AsRef<str>>(rules: &[R]) -> String {
    let rules: String =
        rules.iter().map(|rule| format!("      - {{ {} }}\n", rule.as_ref())).collect();
    format!(
        "version: 1
skills: [{{ name: s }}]
policies:
  - name: p
    is_default: true
    default_verdict: deny
    rules:
      - {{ id: any-program, priority: 1000, stage: exec, verdict: allow }}
{rules}"
    )
}

/// What a command did.
#[derive(Debug)]
pub struct Ran {
    /// -1 if a signal ended it.
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl From<Output> for Ran {
    fn from(output: Output) -> Self {
        Self {
            code: output.status.code().unwrap_or(-1),
            stdout: String::from_utf8_lossy(&output.stdout).into_owned(),
            stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
        }
    }
}

impl Ran {
    pub fn of(command: &mut std::process::Command) -> Self {
        command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}")).into()
    }

    #[track_caller]
    pub fn succeeded(self) -> Self {
        assert_eq!(self.code, 0, "{self:#?}");
        self
    }

    #[track_caller]
    pub fn failed(self, code: i32, message: &str) -> Self {
        assert!(
            self.code == code && self.stderr.contains(message),
            "wanted {code} {message:?}: {self:#?}"
        );
        self
    }

    pub fn json_lines(&self) -> Vec<serde_json::Value> {
        self.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}
