//! The pin directory, which keeps maps and links alive without an agent.
//!
//! ```text
//! <pin-dir>/v<layout>/maps/<NAME>
//! <pin-dir>/v<layout>/links/<hook>
//! ```

use std::fs::{self, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use aya::maps::MapInfo;
use firewall_common::LAYOUT_VERSION;

use super::link::Link;
use super::mounts;
use crate::lock;

pub struct Pins {
    path: PathBuf,
    versioned: PathBuf,
    _locked: File,
}

impl Pins {
    pub fn claim(path: &Path) -> Result<Self> {
        mounts::ensure_bpffs(path)?;
        let create = |path: &Path| {
            let created = fs::DirBuilder::new().recursive(true).mode(0o700).create(path);
            created.with_context(|| {
                format!("cannot create {} (names on bpffs may hold no dot)", path.display())
            })
        };
        create(path)?;
        let pins = Self::lock(path)?;
        create(&pins.versioned.join("maps"))?;
        create(&pins.versioned.join("links"))?;
        Ok(pins)
    }

    /// `None` if no agent has pinned anything at `path`.
    pub fn claim_existing(path: &Path) -> Result<Option<Self>> {
        let pins = mounts::is_bpffs(path).then(|| Self::lock(path)).transpose()?;
        Ok(pins.filter(|pins| pins.versioned.exists()))
    }

    fn lock(path: &Path) -> Result<Self> {
        let locked = lock::directory(path, "pin directory")?;
        for entry in fs::read_dir(path)? {
            let name = entry?.file_name();
            let version = name.to_str().and_then(|name| name.strip_prefix('v')?.parse().ok());
            if let Some(version) = version.filter(|&version: &u32| version != LAYOUT_VERSION) {
                bail!(
                    "{} holds pins of layout {version}, and this release reads layout \
                     {LAYOUT_VERSION}; use the release that made them, or its `skillwall detach`",
                    path.display()
                );
            }
        }
        let versioned = path.join(format!("v{LAYOUT_VERSION}"));
        Ok(Self { path: path.to_owned(), versioned, _locked: locked })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn map_path(&self, name: &str) -> PathBuf {
        self.versioned.join("maps").join(name)
    }

    pub fn link_path(&self, name: &str) -> PathBuf {
        self.versioned.join("links").join(name)
    }

    pub fn link(&self, name: &str) -> Option<Link> {
        Link::open(&self.link_path(name)).ok()
    }

    pub fn globals_id(&self) -> Option<u32> {
        MapInfo::from_pin(self.map_path("GLOBALS")).ok().map(|info| info.id())
    }

    pub fn remove(self) -> Result<()> {
        fs::remove_dir_all(&self.versioned)
            .with_context(|| format!("cannot remove {}", self.versioned.display()))?;
        // It stays if it is a mount point, or holds what is not ours.
        let _ = fs::remove_dir(&self.path);
        mounts::release_bpffs(&self.path)
    }
}
