//! A guest's whole file system: busybox, the tests, and this machine's own clients and servers.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::process::{read, release_dir, target_dir};
use crate::setup;

const DIRECTORIES: [&str; 11] =
    ["bin", "dev", "etc", "home", "lab", "proc", "root", "run", "srv", "sys", "tmp"];
const FILES: [(&str, &str); 5] = [
    ("init", include_str!("guest-init.sh")),
    ("etc/hosts", ""),
    ("etc/resolv.conf", ""),
    ("etc/passwd", "root:x:0:0::/root:/bin/sh\nnobody:x:65534:65534::/nonexistent:/bin/sh\n"),
    ("etc/group", "root:x:0:\nnogroup:x:65534:\n"),
];
/// Where Debian's Node keeps parts of itself.
const NODE_PARTS: [&str; 3] = ["acorn", "cjs-module-lexer", "undici"];

pub fn pack(tests: &Path, module: &Path) -> Result<PathBuf> {
    let (root, archive) = (target_dir().join("guest"), target_dir().join("guest.cpio"));
    let _ = fs::remove_dir_all(&root);
    DIRECTORIES.iter().try_for_each(|directory| fs::create_dir_all(root.join(directory)))?;
    FILES.iter().try_for_each(|(name, text)| fs::write(root.join(name), text))?;
    fs::set_permissions(root.join("init"), fs::Permissions::from_mode(0o755))?;
    fs::copy(setup::busybox()?, root.join("bin/busybox"))?;
    fs::copy(module, root.join("lab/unix_diag.ko.xz"))?;

    let mut binaries = Vec::new();
    for (name, binary) in [
        ("skillwall", release_dir().join("skillwall")),
        ("probe", release_dir().join("probe")),
        ("enforcement", tests.to_owned()),
    ] {
        fs::copy(&binary, root.join("lab").join(name))?;
        binaries.push(binary);
    }
    let clients = clients()?;
    let is_linked = |file: &&PathBuf| file.extension().is_none_or(|it| it == "so") && is_elf(file);
    binaries.extend(clients.iter().filter(is_linked).cloned());
    let linked = read(Command::new("ldd").args(&binaries))?;
    let mut libraries: Vec<_> = linked
        .split_whitespace()
        .filter(|it| it.starts_with('/') && !it.ends_with(':'))
        .map(PathBuf::from)
        .collect();
    libraries.sort();
    libraries.dedup();
    // With their times, so that Python trusts its compiled modules.
    read(
        Command::new("cp")
            .args(["-L", "--parents", "--preserve=timestamps"])
            .args(clients)
            .args(libraries)
            .arg(&root),
    )?;

    let script =
        r#"chmod -R a+rX . && chmod 1777 tmp && find . | cpio --quiet -o -H newc -R 0:0 >"$1""#;
    read(Command::new("sh").args(["-c", script, "sh"]).arg(&archive).current_dir(&root))?;
    Ok(archive)
}

fn is_elf(file: &Path) -> bool {
    let mut magic = [0; 4];
    fs::File::open(file).and_then(|mut it| std::io::Read::read_exact(&mut it, &mut magic)).is_ok()
        && magic == *b"\x7fELF"
}

/// The files of the programs in [`setup::CLIENTS`].
fn clients() -> Result<Vec<PathBuf>> {
    let find = |name| setup::find(name).with_context(|| format!("{name} is not installed"));
    let mut files =
        setup::CLIENTS.iter().map(|(name, _)| find(name)).collect::<Result<Vec<_>>>()?;
    let helpers = read(Command::new(find("git")?).arg("--exec-path"))?;
    files.extend(["git", "git-remote-https"].map(|name| Path::new(helpers.trim()).join(name)));

    let library = read(Command::new(find("python3")?).args([
        "-I",
        "-c",
        "import os; print(os.path.dirname(os.__file__))",
    ]))?;
    let node =
        fs::read_dir("/usr/share/nodejs").into_iter().flatten().flatten().map(|it| it.path());
    let node = node.filter(|it| NODE_PARTS.iter().any(|part| it.to_string_lossy().contains(part)));
    let mut trees = Command::new("find");
    trees
        .args(["-L", library.trim()])
        .args(node)
        .args(["-name", "config-*", "-prune", "-o", "-type", "f", "-print"]);
    files.extend(read(&mut trees)?.lines().map(PathBuf::from));
    Ok(files)
}
