//! `cargo xtask`. Each task first installs what it needs.

mod apt;
mod arm64;
mod initramfs;
mod next_release;
mod package;
mod process;
mod setup;
mod vm;

use std::process::{Command, ExitCode};

use anyhow::{Context, Result};
use bpf_toolchain::Toolchain;

use crate::process::{as_root, cargo, is_root, release_dir, run, target_dir, workspace};

const USAGE: &str = "usage: cargo xtask TASK

  setup         install the eBPF compiler and linker
  demo          build, and show the main job
  lint          rustfmt, clippy, shellcheck, ruff, Biome and tsc
  test          lint, then every test, here and in virtual machines
  vm [FILTER]   the enforcement tests on Debian's 6.1 and 6.12 kernels
  bench         time guarded against unguarded work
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
        ["demo"] => show("demo"),
        ["bench"] => show("bench"),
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

fn show(binary: &str) -> Result<()> {
    setup::for_building(&[setup::LAB, &[setup::OPENSSL]].concat())?;
    build()?;
    run(as_root(release_dir().join(binary)).current_dir(workspace()))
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
    let (source, built) = (workspace().join("firewall-ebpf"), target_dir().join("ebpf-lint"));
    run(toolchain.cargo("clippy", &source, &built, std::env::consts::ARCH).args(deny_warnings))
}

fn test() -> Result<()> {
    setup::for_building(
        &[setup::LAB, setup::CLIENTS, setup::GUEST, setup::OPERATIONS, &[setup::SHELLCHECK]]
            .concat(),
    )?;
    lint()?;
    let mut tests = cargo("test");
    tests.env("NEXT_RELEASE", next_release::install()?).env("PACKAGES", package::all()?);
    for (program, package) in
        [("promtool", "prometheus"), ("prometheus", "prometheus"), ("kubectl", "kubernetes-client")]
    {
        tests.env(program.to_uppercase(), setup::unpacked(program, package)?);
    }
    if !is_root() {
        tests.args(["--config", "target.'cfg(all())'.runner = 'sudo --preserve-env'"]);
    }
    tests.env("PYTHON_PACKAGES", setup::python_packages()?);
    tests.env("BUSYBOX", setup::busybox()?).args([
        "--release",
        "--locked",
        "--workspace",
        "--no-fail-fast",
    ]);
    run(tests.args(["--", "--include-ignored"]))?;
    show("demo")?;
    vm::test(None)
}
