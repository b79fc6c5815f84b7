//! The pin directory, which keeps maps and links alive without an agent.
//!
//! ```text
//! <pin-dir>/v<layout>/<MAP>
//! <pin-dir>/incoming/<MAP>               during an upgrade to another layout
//! <pin-dir>/links/<hook>
//! <pin-dir>/links/<workload>/<hook>      by the id of its cgroup
//! ```

use std::fs::{self, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use aya::maps::MapData;
use firewall_common::LAYOUT_VERSION;

use super::link::Link;
use super::mounts;
use crate::lock;

const INCOMING: &str = "incoming";
const LINKS: &str = "links";

pub struct Pins {
    path: PathBuf,
    /// The layouts that were there at the start, in order.
    layouts: Vec<u32>,
    _locked: File,
}

fn create(path: &Path) -> Result<()> {
    let created = fs::DirBuilder::new().recursive(true).mode(0o700).create(path);
    created.with_context(|| {
        format!("cannot create {} (names on bpffs may hold no dot)", path.display())
    })
}

fn remove(path: &Path) -> Result<()> {
    match path.exists() {
        true => {
            fs::remove_dir_all(path).with_context(|| format!("cannot remove {}", path.display()))
        }
        false => Ok(()),
    }
}

impl Pins {
    pub fn claim(path: &Path) -> Result<Self> {
        mounts::ensure_bpffs(path)?;
        create(path)?;
        let pins = Self::lock(path)?;
        // An upgrade that was cut short starts again.
        remove(&path.join(INCOMING))?;
        create(&pins.maps())?;
        create(&path.join(LINKS))?;
        Ok(pins)
    }

    /// `None` if no agent has pinned anything at `path`.
    pub fn claim_existing(path: &Path) -> Result<Option<Self>> {
        let pins = mounts::is_bpffs(path).then(|| Self::lock(path)).transpose()?;
        Ok(pins.filter(|pins| !pins.layouts.is_empty()))
    }

    fn lock(path: &Path) -> Result<Self> {
        let locked = lock::directory(path, "pin directory")?;
        let mut layouts = Vec::new();
        for entry in fs::read_dir(path)? {
            let name = entry?.file_name();
            layouts.extend(name.to_str().and_then(|it| it.strip_prefix('v')?.parse::<u32>().ok()));
        }
        layouts.sort_unstable();
        if let Some(version) = layouts.last().filter(|&&it| it > LAYOUT_VERSION) {
            bail!(
                "{} holds pins of layout {version}, and this release reads layout \
                 {LAYOUT_VERSION}; use the release that made them, or its `skillwall detach`",
                path.display()
            );
        }
        Ok(Self { path: path.to_owned(), layouts, _locked: locked })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    fn layout_path(&self, version: u32) -> PathBuf {
        self.path.join(format!("v{version}"))
    }

    /// The maps of an earlier layout, if they are the ones in use.
    pub fn earlier_maps(&self) -> Option<PathBuf> {
        self.layouts.last().filter(|&&it| it < LAYOUT_VERSION).map(|&it| self.layout_path(it))
    }

    /// Where this agent's maps are until [`Self::settle`].
    fn maps(&self) -> PathBuf {
        self.earlier_maps().map_or(self.layout_path(LAYOUT_VERSION), |_| self.path.join(INCOMING))
    }

    pub fn map_path(&self, name: &str) -> PathBuf {
        self.maps().join(name)
    }

    /// Ends an upgrade. Call it once no program of an earlier layout is attached.
    pub fn settle(&self) -> Result<()> {
        if self.earlier_maps().is_some() {
            fs::rename(self.maps(), self.layout_path(LAYOUT_VERSION))?;
        }
        let mut earlier = self.layouts.iter().filter(|&&it| it < LAYOUT_VERSION);
        earlier.try_for_each(|&version| remove(&self.layout_path(version)))
    }

    pub fn link_path(&self, name: &str) -> PathBuf {
        self.path.join(LINKS).join(name)
    }

    pub fn link(&self, name: &str) -> Option<Link> {
        Link::open(&self.link_path(name)).ok()
    }

    pub fn workload_path(&self, id: u64) -> PathBuf {
        self.link_path(&id.to_string())
    }

    pub fn workloads(&self) -> impl Iterator<Item = u64> + use<> {
        let entries = fs::read_dir(self.path.join(LINKS)).into_iter().flatten().flatten();
        entries.filter_map(|it| it.file_name().to_str()?.parse().ok())
    }

    /// Those that were in use at the start.
    pub fn globals(&self) -> Option<MapData> {
        MapData::from_pin(self.layout_path(*self.layouts.last()?).join("GLOBALS")).ok()
    }

    /// Whether a layout's `GLOBALS` has this id. The end of an upgrade can leave two.
    pub fn has_globals(&self, id: u32) -> bool {
        let pins = self.layouts.iter().map(|&it| self.layout_path(it).join("GLOBALS"));
        pins.filter_map(|it| MapData::from_pin(it).ok()?.info().ok()).any(|it| it.id() == id)
    }

    pub fn remove(self) -> Result<()> {
        let maps = self.layouts.iter().map(|&version| self.layout_path(version));
        let others = [LINKS, INCOMING].map(|name| self.path.join(name));
        others.into_iter().chain(maps).try_for_each(|path| remove(&path))?;
        // It stays if it is a mount point, or holds what is not ours.
        let _ = fs::remove_dir(&self.path);
        mounts::release_bpffs(&self.path)
    }
}
