//! Installs what is missing, and nothing that is there.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use bpf_toolchain::{Toolchain, llvm_prefix};

use crate::apt;
use crate::process::{cargo, read, run, target_dir, workspace};

const LINKER_VERSION: &str = "0.13.0";
/// The oldest LLVM that Debian 12 and the linker both have.
const OLDEST_LLVM: u32 = 22;
const DEBIAN_COMPILER: [&str; 3] = ["rustc-web", "rust-web-src", "cargo-web"];

/// A program, and the package that has it.
pub type Need = (&'static str, &'static str);

pub const LAB: &[Need] = &[("curl", "curl"), ("python3", "python3"), ("ip", "iproute2")];
/// What the tests of names run, on this machine and in the guests.
pub const CLIENTS: &[Need] = &[
    ("curl", "curl"),
    ("dnsmasq", "dnsmasq-base"),
    ("getent", "libc-bin"),
    ("git", "git"),
    ("node", "nodejs"),
    OPENSSL,
    ("python3", "python3"),
];
pub const GUEST: &[Need] = &[("qemu-system-x86_64", "qemu-system-x86"), ("cpio", "cpio")];
pub const PACKAGING: &[Need] =
    &[("buildah", "buildah"), ("update-ca-certificates", "ca-certificates")];
/// What the tests of packages, containers and the console run.
pub const OPERATIONS: &[Need] = &[
    ("chromium", "chromium"),
    ("man", "man-db"),
    ("runc", "runc"),
    ("systemd-analyze", "systemd"),
];
pub const OPENSSL: Need = ("openssl", "openssl");
pub const SHELLCHECK: Need = ("shellcheck", "shellcheck");
/// For the bundled SQLite, and for linking.
const C_COMPILER: Need = ("cc", "build-essential");

/// Only the system's directories count: commands under test run as other users.
pub fn find(program: &str) -> Option<PathBuf> {
    ["/usr/bin", "/usr/sbin", "/bin", "/sbin"]
        .iter()
        .map(|it| Path::new(it).join(program))
        .find(|it| it.exists())
}

pub fn for_building(needs: &[Need]) -> Result<()> {
    let missing = needs.iter().chain([&C_COMPILER]).filter(|(program, _)| find(program).is_none());
    let mut packages: Vec<_> = missing.map(|(_, package)| *package).collect();
    if Toolchain::find().is_none() {
        packages.extend(DEBIAN_COMPILER);
    }
    packages.sort_unstable();
    packages.dedup();
    apt::install(&packages)?;
    if bpf_toolchain::has_linker() { Ok(()) } else { install_linker() }
}

pub fn compiler() -> Result<Toolchain> {
    Toolchain::find().context(
        "there is no eBPF compiler; `rustup toolchain install nightly --component rust-src` gives one",
    )
}

/// Installs an LLVM that can read the compiler's output, and returns its version.
fn install_llvm() -> Result<u32> {
    let version = compiler()?.llvm_version().context("cannot tell the compiler's LLVM version")?;
    let version = version.max(OLDEST_LLVM);
    if !llvm_prefix(version).join("include/llvm-c").exists() {
        apt::install(&[&format!("llvm-{version}-dev")])?;
    }
    Ok(version)
}

fn install_linker() -> Result<()> {
    // A nightly can be ahead of every LLVM that Debian has.
    let version =
        install_llvm().or_else(|_| apt::install(&DEBIAN_COMPILER).and_then(|()| install_llvm()))?;
    let (feature, prefix) = (format!("llvm-{version}"), llvm_prefix(version).display().to_string());
    let path = format!("{prefix}/bin:{}", std::env::var("PATH").unwrap_or_default());
    run(cargo("install")
        .env("LLVM_PREFIX", &prefix)
        .env("PATH", path)
        // LLVM does its work, and is built already.
        .envs([("CARGO_PROFILE_RELEASE_OPT_LEVEL", "0"), ("CARGO_PROFILE_RELEASE_DEBUG", "0")])
        .args(["bpf-linker", "--version", LINKER_VERSION, "--locked"])
        .args(["--no-default-features", "--features", &feature]))
}

pub fn for_linting() -> Result<()> {
    for_building(&[SHELLCHECK])?;
    let rustup =
        |arguments: &[&str]| run(Command::new("rustup").args(["component", "add"]).args(arguments));
    for (verb, component) in [("fmt", "rustfmt"), ("clippy", "clippy")] {
        if read(cargo(verb).arg("--version")).is_err() {
            rustup(&[component])?;
        }
    }
    match compiler()?.bin {
        bin if bin.join("cargo-clippy").exists() => Ok(()),
        bin if bin == Path::new("/usr/bin") => apt::install(&["rust-web-clippy"]),
        _ => rustup(&["--toolchain", "nightly", "clippy"]),
    }
}

pub fn busybox() -> Result<PathBuf> {
    apt::file_of("busybox", "*/bin/busybox", || Ok("busybox-static".to_owned()))
}

/// The official MCP client and a reference server, the validators of manifests, and a linter.
pub fn python_packages() -> Result<PathBuf> {
    let (list, directory) =
        (workspace().join("tests/requirements.txt"), target_dir().join("tools/python"));
    let installed = directory.join("requirements.txt");
    if fs::read(&installed).ok() != Some(fs::read(&list)?) {
        for_building(&[("pip3", "python3-pip")])?;
        let _ = fs::remove_dir_all(&directory);
        // The system's own, as the tests run it as other users.
        let mut pip = Command::new("/usr/bin/python3");
        run(pip
            .args(["-m", "pip", "install", "--quiet", "--target"])
            .arg(&directory)
            .arg("-r")
            .arg(&list))?;
        fs::copy(list, installed)?;
    }
    Ok(directory)
}

/// The console's linter and type checker, and what drives the browser.
pub fn node_packages() -> Result<PathBuf> {
    for_building(&[("npm", "npm")])?;
    let console = workspace().join("console");
    let (lock, installed) =
        (console.join("package-lock.json"), console.join("node_modules/.installed"));
    if fs::read(&installed).ok() != Some(fs::read(&lock)?) {
        run(Command::new("npm").args(["ci", "--no-audit", "--no-fund"]).current_dir(&console))?;
        fs::copy(lock, installed)?;
    }
    Ok(console)
}

/// A program that is only unpacked, so that no service starts.
pub fn unpacked(program: &str, package: &str) -> Result<PathBuf> {
    apt::file_of(program, &format!("./usr/bin/{program}"), || Ok(package.to_owned()))
}
