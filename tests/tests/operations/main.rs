//! What is shipped, used as an operator would. These need what `cargo xtask test` prepares.

mod console;
mod container;
mod manifests;
mod monitoring;
mod packages;
mod runtime;
mod upgrade;

use std::path::PathBuf;

use skillwall_lab::prepared;

/// The file of `cargo xtask package` whose name ends so.
fn package(ending: &str) -> PathBuf {
    let mut files = prepared("PACKAGES").read_dir().unwrap().map(|it| it.unwrap().path());
    files.find(|it| it.to_str().unwrap().ends_with(ending)).unwrap()
}
