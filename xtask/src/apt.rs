//! Debian's packages: installed, or just unpacked under `target`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result, ensure};

use crate::process::{as_root, read, run, target_dir};

fn update_once(wanted: &str) -> Result<()> {
    static IS_UPDATED: AtomicBool = AtomicBool::new(false);
    ensure!(
        Path::new("/usr/bin/apt-get").exists(),
        "set-up is automatic only on Debian; install what Debian calls {wanted}"
    );
    if !IS_UPDATED.swap(true, Ordering::Relaxed) {
        run(as_root("apt-get").args(["update", "-qq"]))?;
    }
    Ok(())
}

pub fn install(packages: &[&str]) -> Result<()> {
    if packages.is_empty() {
        return Ok(());
    }
    update_once(&packages.join(", "))?;
    let apt = ["DEBIAN_FRONTEND=noninteractive", "apt-get", "install", "-y", "-qq"];
    run(as_root("env").args(apt).arg("--no-install-recommends").args(packages))
}

/// The package that a meta-package stands for.
pub fn dependency_of(package: &str) -> Result<String> {
    update_once(package)?;
    let listing = read(Command::new("apt-cache").env("LC_ALL", "C").args(["depends", package]))?;
    let first = listing.lines().find_map(|line| line.trim().strip_prefix("Depends: "));
    Ok(first.with_context(|| format!("{package} depends on nothing"))?.to_owned())
}

/// One file of a package, kept as `target/tools/<name>`. Nothing is installed, so no service
/// starts and no boot loader changes. `member` is a glob.
pub fn file_of(
    name: &str,
    member: &str,
    package: impl FnOnce() -> Result<String>,
) -> Result<PathBuf> {
    let tools = target_dir().join("tools");
    let (kept, work) = (tools.join(name), tools.join("unpacking"));
    if kept.exists() {
        return Ok(kept);
    }
    let package = package()?;
    update_once(&package)?;
    let _ = fs::remove_dir_all(&work);
    fs::create_dir_all(&work)?;
    read(Command::new("apt-get").args(["download", &package]).current_dir(&work))?;
    let unpack =
        r#"dpkg-deb --fsys-tarfile ./*.deb | tar -xO --wildcards "$1" >file && chmod +x file"#;
    read(Command::new("sh").args(["-c", unpack, "sh", member]).current_dir(&work))?;
    fs::rename(work.join("file"), &kept)?;
    fs::remove_dir_all(&work)?;
    Ok(kept)
}
