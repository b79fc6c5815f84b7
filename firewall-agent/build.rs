//! Builds the kernel programs, which the binary embeds.

use std::env;
use std::error::Error;
use std::path::{Path, PathBuf};

use bpf_toolchain::{OVERRIDE, TARGET, Toolchain};

fn main() -> Result<(), Box<dyn Error>> {
    for input in ["src", "Cargo.toml", "Cargo.lock"] {
        println!("cargo::rerun-if-changed=../firewall-ebpf/{input}");
    }
    println!("cargo::rerun-if-changed=../firewall-common/src");
    println!("cargo::rerun-if-env-changed={OVERRIDE}");

    let Some(toolchain) = Toolchain::find().filter(|_| bpf_toolchain::has_linker()) else {
        // With the path, since under `cargo install` the user has no checkout.
        let xtask = Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name("xtask/Cargo.toml");
        println!("cargo::error=the eBPF compiler or bpf-linker is missing. This installs both:");
        println!("cargo::error=cargo run --manifest-path {xtask:?} -- setup");
        return Ok(());
    };
    let arch = env::var("CARGO_CFG_TARGET_ARCH")?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    // Above the directory of this one configuration, so that clippy and the build share the work.
    let target_dir = out.ancestors().nth(3).unwrap_or(&out).join("ebpf");
    let source = Path::new("../firewall-ebpf");
    if !toolchain.cargo("build", source, &target_dir, &arch).status()?.success() {
        return Err("firewall-ebpf did not build".into());
    }
    std::fs::copy(target_dir.join(TARGET).join("release/firewall-ebpf"), out.join("programs.o"))?;
    Ok(())
}
