//! The BPF target has no prebuilt `core`, so building for it takes a compiler with its sources:
//! rustup's nightly with `rust-src` where there is one, else the distribution's.

use std::env;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

pub const TARGET: &str = "bpfel-unknown-none";
/// Names a `rustc` to use in place of the ones that are searched for.
pub const OVERRIDE: &str = "SKILLWALL_BPF_RUSTC";

/// The minor version in firewall-ebpf's `rust-version`.
const OLDEST_RUST: u32 = 95;

pub struct Toolchain {
    /// The directory with `rustc`, `cargo` and, if installed, `cargo-clippy`.
    pub bin: PathBuf,
}

impl Toolchain {
    pub fn find() -> Option<Self> {
        if let Some(rustc) = env::var_os(OVERRIDE) {
            return Self::with_sources(Path::new(&rustc));
        }
        let mut rustup = Command::new("rustup");
        rustup.env("RUSTUP_AUTO_INSTALL", "0").args(["which", "--toolchain", "nightly", "rustc"]);
        let nightly = output(&mut rustup).and_then(|rustc| Self::with_sources(Path::new(&rustc)));
        let nightly = nightly.filter(|it| it.version_after("release: 1.") >= Some(OLDEST_RUST));
        match (nightly, Self::with_sources(Path::new("/usr/bin/rustc"))) {
            // The linker cannot read the output of an LLVM that is newer than its own.
            (Some(nightly), Some(own))
                if nightly.llvm_version() > own.llvm_version() && !nightly.has_llvm() =>
            {
                Some(own)
            }
            (nightly, own) => nightly.or(own),
        }
    }

    fn with_sources(rustc: &Path) -> Option<Self> {
        let sysroot = output(Command::new(rustc).args(["--print", "sysroot"]))?;
        let bin = rustc.parent()?.to_owned();
        let sources = Path::new(&sysroot).join("lib/rustlib/src/rust/library/core/Cargo.toml");
        (sources.exists() && bin.join("cargo").exists()).then_some(Self { bin })
    }

    /// The major version of the compiler's LLVM, which the linker must have reached.
    pub fn llvm_version(&self) -> Option<u32> {
        self.version_after("LLVM version: ")
    }

    fn has_llvm(&self) -> bool {
        self.llvm_version().is_some_and(|version| llvm_prefix(version).exists())
    }

    fn version_after(&self, label: &str) -> Option<u32> {
        let about = output(Command::new(self.bin.join("rustc")).arg("-vV"))?;
        about.split_once(label)?.1.split('.').next()?.parse().ok()
    }

    /// `cargo build` or `cargo clippy` on the crate in `source`, for kernels of `arch`.
    pub fn cargo(&self, verb: &str, source: &Path, target_dir: &Path, arch: &str) -> Command {
        let program = if verb == "clippy" { "cargo-clippy" } else { "cargo" };
        let mut cargo = Command::new(self.bin.join(program));
        // What an outer cargo sets is meant for another compiler and another target.
        for (name, _) in env::vars_os() {
            let text = name.to_string_lossy();
            let prefixes = ["RUSTC", "RUSTFLAGS", "CARGO_ENCODED", "CARGO_BUILD", "CARGO_PROFILE"];
            if prefixes.iter().any(|prefix| text.starts_with(prefix)) {
                cargo.env_remove(name);
            }
        }
        // Without the last, each struct is copied or cleared by a call that loops over its bytes.
        let flags = "-Cdebuginfo=2 -Clink-arg=--btf -Ctarget-cpu=v3 \
            -Clink-arg=--disable-expand-memcpy-in-order";
        cargo
            .current_dir(source)
            .env("PATH", search_path(Some(&self.bin)))
            .env("CARGO", self.bin.join("cargo"))
            .env("RUSTC", self.bin.join("rustc"))
            .env("RUSTC_BOOTSTRAP", "1")
            .env("RUSTFLAGS", format!("--cfg=bpf_target_arch=\"{arch}\" {flags}"))
            .args([verb, "--release", "--locked", "--target", TARGET, "-Zbuild-std=core"])
            .arg("--target-dir")
            .arg(target_dir);
        cargo
    }
}

/// Where Debian installs an LLVM.
pub fn llvm_prefix(version: u32) -> PathBuf {
    format!("/usr/lib/llvm-{version}").into()
}

pub fn has_linker() -> bool {
    output(Command::new("bpf-linker").env("PATH", search_path(None)).arg("--version")).is_some()
}

/// `PATH`, with the directory into which `cargo install` puts the linker.
fn search_path(first: Option<&Path>) -> OsString {
    let inherited = env::var_os("PATH").unwrap_or_default();
    let home = env::var_os("CARGO_HOME").map(PathBuf::from);
    let installed = home.or_else(|| Some(env::home_dir()?.join(".cargo"))).map(|it| it.join("bin"));
    let all = first.map(Path::to_owned).into_iter().chain(env::split_paths(&inherited));
    env::join_paths(all.chain(installed)).unwrap_or(inherited)
}

fn output(command: &mut Command) -> Option<String> {
    let output = command.output().ok().filter(|output| output.status.success())?;
    Some(String::from_utf8(output.stdout).ok()?.trim().to_owned())
}
