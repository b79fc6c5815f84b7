//! The .deb, the static tarball and the container image, in `target/package`.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::process::{as_root, cargo, read, release_dir, run, target_dir, workspace};
use crate::setup;

const VERSION: &str = env!("CARGO_PKG_VERSION");
const CERTIFICATES: &str = "/etc/ssl/certs/ca-certificates.crt";

/// What `skillwall generate` prints, and where under the prefix it goes.
const GENERATED: [(&[&str], &str); 4] = [
    (&["completions", "bash"], "share/bash-completion/completions/skillwall"),
    (&["completions", "zsh"], "share/zsh/vendor-completions/_skillwall"),
    (&["completions", "fish"], "share/fish/vendor_completions.d/skillwall.fish"),
    (&["schema"], "share/skillwall/policy.schema.json"),
];

pub fn all() -> Result<PathBuf> {
    setup::for_building(setup::PACKAGING)?;
    let output = target_dir().join("package");
    let work = output.join("work");
    let _ = fs::remove_dir_all(&output);

    // The flag is for the last crate alone, so the dependencies are those of any build.
    let flags = ["--release", "--locked", "--package", "firewall-agent", "--bin", "skillwall"];
    run(cargo("rustc").args(flags).args([
        "--",
        "-Ctarget-feature=+crt-static",
        "-Cstrip=symbols",
    ]))?;
    let name = format!("skillwall-{VERSION}-{}-linux", std::env::consts::ARCH);
    fill(&work.join(&name))?;
    run(Command::new("tar")
        .args(["--owner=0", "--group=0", "--mode=u=rwX,go=rX", "--sort=name", "-czf"])
        .args([
            output.join(format!("{name}.tar.gz")),
            "-C".into(),
            work.clone(),
            name.clone().into(),
        ]))?;
    image(&work.join(&name).join("bin"), &output.join(format!("skillwall-{VERSION}-image.tar")))?;

    crate::build()?;
    deb(&work.join("deb"), &output)?;
    fs::remove_dir_all(&work)?;
    Ok(output)
}

fn put(path: &Path, content: impl AsRef<[u8]>, mode: u32) -> Result<()> {
    fs::create_dir_all(path.parent().context("it has no directory")?)?;
    fs::write(path, content).with_context(|| format!("cannot write {}", path.display()))?;
    Ok(fs::set_permissions(path, fs::Permissions::from_mode(mode))?)
}

fn source(path: &str) -> Result<String> {
    fs::read_to_string(workspace().join(path)).with_context(|| format!("cannot read {path}"))
}

/// Installs the binary that was built last, with all that goes with it, as under `/usr`.
fn fill(prefix: &Path) -> Result<()> {
    let binary = prefix.join("bin/skillwall");
    put(&binary, fs::read(release_dir().join("skillwall"))?, 0o755)?;
    for (what, path) in GENERATED {
        put(&prefix.join(path), read(Command::new(&binary).arg("generate").args(what))?, 0o644)?;
    }
    let pages = prefix.join("share/man/man1");
    run(Command::new(&binary).args(["generate", "man"]).arg(&pages))?;
    run(Command::new("gzip").arg("-9nr").arg(&pages))?;
    let unit = source("deploy/systemd/skillwall.service")?;
    put(&prefix.join("lib/systemd/system/skillwall.service"), unit, 0o644)?;
    let manual = prefix.join("share/doc/skillwall");
    fs::create_dir_all(&manual)?;
    let texts = ["README.md", "LICENSE-APACHE", "LICENSE-MIT", "docs", "policies"];
    run(Command::new("cp").arg("-r").args(texts).arg(manual).current_dir(workspace()))
}

fn deb(root: &Path, output: &Path) -> Result<()> {
    fill(&root.join("usr"))?;
    put(&root.join("etc/skillwall/policy.yaml"), source("policies/starter.yaml")?, 0o644)?;
    let architecture = read(Command::new("dpkg").arg("--print-architecture"))?;
    let libc = read(Command::new("getconf").arg("GNU_LIBC_VERSION"))?;
    for (name, mode) in
        [("control", 0o644), ("conffiles", 0o644), ("postinst", 0o755), ("prerm", 0o755)]
    {
        let text = source(&format!("deploy/debian/{name}"))?
            .replace("@VERSION@", VERSION)
            .replace("@ARCHITECTURE@", architecture.trim())
            .replace("@LIBC@", libc.trim().trim_start_matches("glibc "));
        put(&root.join("DEBIAN").join(name), text, mode)?;
    }
    run(Command::new("chmod").args(["-R", "u=rwX,go=rX"]).arg(root))?;
    run(Command::new("dpkg-deb")
        .args(["--root-owner-group", "-Zgzip", "--build"])
        .args([root, output]))
}

/// In a store of its own, so that the machine's images are left alone.
fn image(context: &Path, archive: &Path) -> Result<()> {
    fs::copy(CERTIFICATES, context.join("ca-certificates.crt"))?;
    let store = context.join("store");
    let built = run(as_root("buildah")
        .args(["--storage-driver", "vfs", "--root"])
        .args([store.join("root"), "--runroot".into(), store.join("run")])
        .args(["build", "--quiet", "--isolation", "chroot", "--timestamp", "0", "--tag"])
        .arg(format!("oci-archive:{}:skillwall:{VERSION}", archive.display()))
        .args(["--file".into(), workspace().join("deploy/Containerfile"), context.into()]));
    built.and(run(as_root("rm").arg("-rf").arg(store)))
}
