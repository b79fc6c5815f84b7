//! A stand-in for the next release, for the tests of upgrades: these sources with another layout of
//! the pinned maps. It is installed as users do, from a git URL and outside the checkout.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::process::{cargo, run, target_dir, workspace};

/// Two values grow, and one map. Each is a file of `firewall-common`, a text, and what replaces it.
const CHANGES: [(&str, &str, &str); 4] = [
    ("lib.rs", "LAYOUT_VERSION: u32 = ", "LAYOUT_VERSION: u32 = 1 + "),
    ("state.rs", "}\nassert_size!(Launch, ", "    pub added: u64,\n}\nassert_size!(Launch, 8 + "),
    ("state.rs", "}\nassert_size!(Globals, ", "    pub added: u64,\n}\nassert_size!(Globals, 8 + "),
    ("state.rs", "MAX_LEARNED: usize = ", "MAX_LEARNED: usize = 2 * "),
];

/// The packages that must be built again. The rest is the workspace's own build.
const UNOPTIMISED: [&str; 4] =
    ["firewall-agent", "firewall-common", "firewall-policy", "firewall-skill"];

/// Returns the path of its binary. It overwrites the workspace's, so build that again afterwards.
pub fn install() -> Result<PathBuf> {
    let sources = std::env::temp_dir().join(format!("skillwall-next-{}", std::process::id()));
    fs::create_dir(&sources)?;
    let installed = commit(&sources).and_then(|()| {
        let root = target_dir().join("next-release");
        run(cargo("install")
            .current_dir(std::env::temp_dir())
            .args(UNOPTIMISED.iter().flat_map(|name| {
                ["--config".to_owned(), format!("profile.release.package.{name}.opt-level = 0")]
            }))
            .args([
                "--locked",
                "--force",
                "--git",
                &format!("file://{}", sources.display()),
                "firewall-agent",
            ])
            .args(["--root".into(), root.clone(), "--target-dir".into(), target_dir()]))?;
        Ok(root.join("bin/skillwall"))
    });
    fs::remove_dir_all(&sources)?;
    installed
}

fn commit(sources: &Path) -> Result<()> {
    let copy = r#"tar -c --exclude=target --exclude=node_modules --exclude=.git . | tar -xC "$1""#;
    run(Command::new("sh").args(["-c", copy, "sh"]).arg(sources).current_dir(workspace()))?;
    for (file, old, new) in CHANGES {
        let path = sources.join("firewall-common/src").join(file);
        let text = fs::read_to_string(&path).with_context(|| format!("cannot read {file}"))?;
        ensure!(text.matches(old).count() == 1, "{file} no longer has {old:?} once");
        fs::write(path, text.replace(old, new))?;
    }
    // Cargo would take packages of the same version for the workspace's own, and mix their builds.
    let (manifest, version) = (sources.join("Cargo.toml"), env!("CARGO_PKG_VERSION"));
    let (old, new) = (format!("version = \"{version}\""), format!("version = \"{version}-next\""));
    fs::write(&manifest, fs::read_to_string(&manifest)?.replacen(&old, &new, 1))?;
    for directory in [sources, &sources.join("firewall-ebpf")] {
        run(cargo("update").current_dir(directory).args(["--offline", "firewall-common"]))?;
    }
    let author = ["-c", "user.name=xtask", "-c", "user.email=", "-c", "commit.gpgsign=false"];
    for verb in [&["init", "-q"][..], &["add", "."], &["commit", "-qm", "Change the layout"]] {
        run(Command::new("git").args(author).args(verb).current_dir(sources))?;
    }
    Ok(())
}
