//! `cargo xtask`. Each task first installs what it needs.

mod apt;
mod arm64;
mod fuzz;
mod initramfs;
mod lint;
mod next_release;
mod package;
mod process;
mod setup;
mod suite;
mod tally;
mod vm;

use std::process::{Command, ExitCode};

use anyhow::Result;

use crate::process::{as_root, cargo, release_dir, run, workspace};

const USAGE: &str = "usage: cargo xtask TASK

  setup         install the eBPF compiler and linker
  demo          build, and show the main job
  lint          rustfmt, clippy, shellcheck, ruff, Biome and tsc
  test          lint, then every test, here and in virtual machines
  vm [FILTER]   the enforcement tests on Debian's 6.1 and 6.12 kernels
  bench [PART]  time guarded against unguarded work, and against the peers that are installed
  soak [FLAGS]  1,000 faults, while skills act without pause; --help lists the flags
  fuzz [TIME]   fuzz each parser for so many seconds, 60 by default
  package       the .deb, the static tarball and the image, in target/package
  next          a stand-in for the next release, which the test of upgrades needs
  arm64         build for arm64 on this machine";

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let result = match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["setup"] => setup::for_building(&[]),
        ["demo"] => show("demo", &[]),
        [binary @ ("bench" | "soak"), ref flags @ ..] => show(binary, flags),
        ["fuzz"] => fuzz::all("60"),
        ["fuzz", seconds] => fuzz::all(seconds),
        ["lint"] => lint::all(),
        ["test"] => suite::all(),
        ["package"] => package::all().map(drop),
        ["next"] => {
            setup::for_building(&[("git", "git")]).and_then(|()| next_release::install().map(drop))
        }
        ["arm64"] => arm64::build(),
        ["vm"] => vm::Guests::pack().and_then(|it| it.test(None)).map(drop),
        ["vm", filter] => vm::Guests::pack().and_then(|it| it.test(Some(filter))).map(drop),
        _ => {
            eprintln!("{USAGE}");
            return ExitCode::from(2);
        }
    };
    if let Err(error) = &result {
        eprintln!("xtask: {error:#}");
    }
    ExitCode::from(u8::from(result.is_err()))
}

/// Always the whole workspace, so that every task shares one build of each dependency.
const BUILD_FLAGS: [&str; 4] = ["--release", "--locked", "--workspace", "--all-targets"];

fn build() -> Result<()> {
    run(cargo("build").args(BUILD_FLAGS))
}

fn show(binary: &str, arguments: &[&str]) -> Result<()> {
    setup::for_building(&[setup::LAB, &[setup::OPENSSL, ("git", "git")]].concat())?;
    build()?;
    run(&mut in_lab(binary, arguments)?)
}

/// A program of the package `skillwall-lab`.
fn in_lab(binary: &str, arguments: &[&str]) -> Result<Command> {
    // sudo replaces `PATH`, in which the benchmark finds its peers.
    let path = format!("PATH={}:/usr/sbin", std::env::var("PATH")?);
    let mut command = as_root("env");
    command.arg(path).arg(release_dir().join(binary)).args(arguments).current_dir(workspace());
    Ok(command)
}
