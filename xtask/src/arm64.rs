//! Builds the binary for arm64 on another machine, and starts it in an emulator. That has no BPF.

use std::process::Command;

use anyhow::Result;

use crate::process::{run, target_dir, workspace};
use crate::setup;

const TARGET: &str = "aarch64-unknown-linux-gnu";

pub fn build() -> Result<()> {
    setup::for_building(&[
        ("aarch64-linux-gnu-gcc", "gcc-aarch64-linux-gnu"),
        ("../aarch64-linux-gnu/include/stdio.h", "libc6-dev-arm64-cross"),
        ("qemu-aarch64", "qemu-user"),
    ])?;
    // The eBPF compiler has the sources of `std`, so it needs no prebuilt one.
    let (compiler, built) = (setup::compiler()?.bin, target_dir().join("arm64"));
    run(Command::new(compiler.join("cargo"))
        .current_dir(workspace())
        .env("RUSTC", compiler.join("rustc"))
        .envs([("RUSTC_BOOTSTRAP", "1"), ("CARGO_PROFILE_DEV_DEBUG", "0")])
        .env("CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER", "aarch64-linux-gnu-gcc")
        .args([
            "build",
            "--locked",
            "--package",
            "firewall-agent",
            "-Zbuild-std",
            "--target",
            TARGET,
        ])
        .arg("--target-dir")
        .arg(&built))?;
    run(Command::new("qemu-aarch64")
        .args(["-L", "/usr/aarch64-linux-gnu"])
        .arg(built.join(TARGET).join("debug/skillwall"))
        .args(["check", "policies/coding-agent.yaml"])
        .current_dir(workspace()))
}
