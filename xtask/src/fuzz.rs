//! Fuzzing: libFuzzer on the parsers that are libraries, and seeded damage for the rest.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use bpf_toolchain::TARGET;

use crate::process::{cargo, cargo_test, release_dir, run, target_dir, workspace};
use crate::setup;

const TARGETS: [&str; 3] = ["policy", "manifest", "argument-path"];
const INSTRUMENTED: &str = "-Cpasses=sancov-module -Cllvm-args=-sanitizer-coverage-level=4 \
    -Cllvm-args=-sanitizer-coverage-inline-8bit-counters -Cllvm-args=-sanitizer-coverage-pc-table \
    -Cllvm-args=-sanitizer-coverage-trace-compares -Coverflow-checks --cfg=fuzzing";

/// The kernel's programs, with those that run a reader on one packet.
pub fn trial_programs() -> Result<PathBuf> {
    let (source, built) = (workspace().join("firewall-ebpf"), release_dir().join("ebpf"));
    let mut build = setup::compiler()?.cargo("build", &source, &built, std::env::consts::ARCH);
    run(build.args(["--features", "trials"]))?;
    let kept = release_dir().join("trials.o");
    fs::copy(built.join(TARGET).join("release/firewall-ebpf"), &kept)?;
    Ok(kept)
}

pub fn all(seconds: &str) -> Result<()> {
    let seconds: u32 = seconds.parse().context("the time is a number of seconds")?;
    setup::for_building(setup::LAB)?;
    // With a target named, the flags spare build scripts and macros.
    let (directory, host) =
        (target_dir().join("fuzz"), format!("{}-unknown-linux-gnu", std::env::consts::ARCH));
    run(cargo("build").env("RUSTFLAGS", INSTRUMENTED).args([
        "--release",
        "--locked",
        "--package",
        "skillwall-fuzz",
        "--target",
        &host,
    ]))?;
    for name in TARGETS {
        let corpus = directory.join(name);
        fs::create_dir_all(&corpus)?;
        run(Command::new(target_dir().join(&host).join("release/guided"))
            .current_dir(&directory)
            .envs([("FUZZ_TARGET", name), ("FUZZ_CORPUS", name)])
            .args([name, "-timeout=20", "-verbosity=0", "-print_final_stats=1"])
            .arg(format!("-max_total_time={seconds}")))?;
    }

    crate::build()?;
    let seed = SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs().to_string();
    eprintln!("FUZZ_SEED={seed}");
    run(cargo_test()
        .env("TRIAL_PROGRAMS", trial_programs()?)
        .envs([("FUZZ_SEED", seed), ("FUZZ_EFFORT", seconds.div_ceil(5).to_string())])
        .args(["--test", "fuzz", "--", "--include-ignored"]))
}
