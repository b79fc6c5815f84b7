//! `cargo xtask`. Each task first installs what it needs.

mod apt;
mod arm64;
mod fuzz;
mod initramfs;
mod next_release;
mod package;
mod process;
mod setup;
mod vm;

use std::process::{Command, ExitCode};

use anyhow::{Context, Result};
use bpf_toolchain::Toolchain;

use crate::process::{as_root, cargo, cargo_test, release_dir, run, workspace};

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

const SHELL_SCRIPTS: [&str; 6] = [
    ".ci/run",
    "deploy/debian/postinst",
    "deploy/debian/prerm",
    "examples/rates/scripts/rates.sh",
    "examples/weather/weather.sh",
    "xtask/src/guest-init.sh",
];

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let result = match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["setup"] => setup::for_building(&[]),
        ["demo"] => show("demo", &[]),
        [binary @ ("bench" | "soak"), ref flags @ ..] => show(binary, flags),
        ["fuzz"] => fuzz::all("60"),
        ["fuzz", seconds] => fuzz::all(seconds),
        ["lint"] => lint(),
        ["test"] => test(),
        ["package"] => package::all().map(drop),
        ["next"] => {
            setup::for_building(&[("git", "git")]).and_then(|()| next_release::install().map(drop))
        }
        ["arm64"] => arm64::build(),
        ["vm"] => vm::test(None),
        ["vm", filter] => vm::test(Some(filter)),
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
fn build() -> Result<()> {
    run(cargo("build").args(["--release", "--locked", "--workspace", "--all-targets"]))
}

fn show(binary: &str, arguments: &[&str]) -> Result<()> {
    setup::for_building(&[setup::LAB, &[setup::OPENSSL, ("git", "git")]].concat())?;
    build()?;
    // sudo replaces `PATH`, in which the benchmark finds its peers.
    let path = format!("PATH={}:/usr/sbin", std::env::var("PATH")?);
    let mut command = as_root("env");
    run(command.arg(path).arg(release_dir().join(binary)).args(arguments).current_dir(workspace()))
}

fn lint() -> Result<()> {
    setup::for_linting()?;
    let deny_warnings = ["--", "-D", "warnings"];
    run(cargo("fmt").args(["--all", "--check"]))?;
    run(cargo("fmt").args(["--check", "--manifest-path", "firewall-ebpf/Cargo.toml"]))?;
    run(Command::new("shellcheck").args(SHELL_SCRIPTS).current_dir(workspace()))?;
    let ruff = setup::python_packages()?.join("bin/ruff");
    for verb in [&["check"][..], &["format", "--check"]] {
        run(Command::new(&ruff)
            .args(verb)
            .args(["--no-cache", "tests/mcp"])
            .current_dir(workspace()))?;
    }
    run(Command::new("npm").args(["run", "lint"]).current_dir(setup::node_packages()?))?;
    run(cargo("clippy")
        .args(["--release", "--locked", "--workspace", "--all-targets"])
        .args(deny_warnings))?;
    let toolchain = Toolchain::find().context("the eBPF compiler is missing")?;
    let (source, built) = (workspace().join("firewall-ebpf"), release_dir().join("ebpf"));
    let mut clippy = toolchain.cargo("clippy", &source, &built, std::env::consts::ARCH);
    run(clippy.arg("--all-features").args(deny_warnings))
}

fn test() -> Result<()> {
    setup::for_building(
        &[setup::LAB, setup::CLIENTS, setup::GUEST, setup::OPERATIONS, &[setup::SHELLCHECK]]
            .concat(),
    )?;
    lint()?;
    build()?;
    let mut tests = cargo_test();
    tests.env("NEXT_RELEASE", next_release::install()?).env("PACKAGES", package::all()?);
    for (program, package) in
        [("promtool", "prometheus"), ("prometheus", "prometheus"), ("kubectl", "kubernetes-client")]
    {
        tests.env(program.to_uppercase(), setup::unpacked(program, package)?);
    }
    tests.env("PYTHON_PACKAGES", setup::python_packages()?);
    tests.env("BUSYBOX", setup::busybox()?).env("TRIAL_PROGRAMS", fuzz::trial_programs()?);
    run(tests.args(["--", "--include-ignored"]))?;
    show("demo", &[])?;
    show("soak", &["--seed=1", "--faults=80", "--actions=500000"])?;
    vm::test(None)
}
