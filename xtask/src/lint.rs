//! Every formatter, linter and type checker, with warnings denied.

use std::process::Command;

use anyhow::Result;

use crate::process::{cargo, release_dir, run, workspace};
use crate::{BUILD_FLAGS, setup};

const CLIPPY: &str = "xtask/src/clippy.sh";
const SHELL_SCRIPTS: [&str; 7] = [
    ".ci/run",
    "deploy/debian/postinst",
    "deploy/debian/prerm",
    "examples/rates/scripts/rates.sh",
    "examples/weather/weather.sh",
    CLIPPY,
    "xtask/src/guest-init.sh",
];

pub fn all() -> Result<()> {
    setup::for_linting()?;
    scripts()?;
    rust()
}

/// Shell, Python and the console's JavaScript.
pub fn scripts() -> Result<()> {
    run(Command::new("shellcheck").args(SHELL_SCRIPTS).current_dir(workspace()))?;
    let ruff = setup::python_packages()?.join("bin/ruff");
    for verb in [&["check"][..], &["format", "--check"]] {
        run(Command::new(&ruff)
            .args(verb)
            .args(["--no-cache", "tests/mcp"])
            .current_dir(workspace()))?;
    }
    run(Command::new("npm").args(["run", "lint"]).current_dir(setup::node_packages()?))
}

pub fn rust() -> Result<()> {
    run(cargo("fmt").args(["--all", "--check"]))?;
    run(cargo("fmt").args(["--check", "--manifest-path", "firewall-ebpf/Cargo.toml"]))?;
    eprintln!("Clippy, by {CLIPPY}:");
    run(cargo("build").args(BUILD_FLAGS).env("RUSTC_WORKSPACE_WRAPPER", workspace().join(CLIPPY)))?;
    let (source, built) = (workspace().join("firewall-ebpf"), release_dir().join("ebpf"));
    let mut clippy = setup::compiler()?.cargo("clippy", &source, &built, std::env::consts::ARCH);
    run(clippy.args(["--all-features", "--", "-D", "warnings"]))
}
