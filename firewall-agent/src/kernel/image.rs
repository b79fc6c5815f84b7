//! Compiled policy in the kernel's memory, and the map whose first entry is the live policy.

use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};
use std::path::Path;

use anyhow::{Context, Result};
use aya::maps::{Array, ArrayOfMaps, IterableMap, Map, MapData};
use firewall_common::state::SKILL_SLOTS;
use firewall_common::tables::{Binding, Page};
use firewall_policy::{Directory, Tables};

use super::maps::Plain;
use super::self_test;
use super::shared::Shared;
use super::syscall::bpf;

const BPF_MAP_CREATE: i32 = 0;
const BPF_MAP_TYPE_ARRAY_OF_MAPS: i32 = 12;
/// `BPF_F_MMAPABLE | BPF_F_INNER_MAP`, as firewall-ebpf declares them.
const FLAGS: u32 = 1 << 10 | 1 << 12;

pub type Pages = Array<MapData, Plain<Page>>;

/// One generation of tables in the kernel's memory.
pub struct Image {
    pub(super) pages: Pages,
    bindings: Shared<Binding>,
}

impl Image {
    pub fn upload(mut tables: Tables) -> Result<(Self, Directory)> {
        let probes = self_test::bindings(&mut tables)?;
        let (content, directory) = tables.finish();
        let pages = Pages::create(content.len() as u32, FLAGS)
            .context("cannot allocate the policy's tables in the kernel")?;
        let whole = Shared::<Page>::map(pages.map().fd(), content.len())?;
        for (index, page) in (0..).zip(&content) {
            whole.write(index, page);
        }
        let image = Self { bindings: Shared::map(pages.map().fd(), SKILL_SLOTS)?, pages };
        for (slot, binding) in probes {
            image.bind(slot, &binding);
        }
        Ok((image, directory))
    }

    /// In a live image, only the mode of a slot that is in use may change: the rest is not
    /// written in one step.
    pub fn bind(&self, slot: u32, binding: &Binding) {
        self.bindings.write(slot, binding);
    }

    pub fn len(&self) -> u32 {
        self.pages.len()
    }
}

/// Makes the `TABLES` map unless it is pinned already. The loader would describe its entry with
/// BTF, and Linux 6.1 then refuses an image that has none.
pub(super) fn ensure_switch(pin: &Path) -> Result<()> {
    if pin.exists() {
        return Ok(());
    }
    Ok(new_switch(&Pages::create(1, FLAGS)?)?.pin(pin)?)
}

/// Returns once every program that is under way has ended. The kernel waits for that after any
/// change to a map of maps.
pub(super) fn wait_for_programs() -> Result<()> {
    let pages = Pages::create(1, FLAGS)?;
    let mut switch: ArrayOfMaps<_, Pages> = Map::ArrayOfMaps(new_switch(&pages)?).try_into()?;
    Ok(switch.set(0, &pages, 0)?)
}

fn new_switch(template: &Pages) -> Result<MapData> {
    let (key_size, value_size, entries, flags) = (4, 4, 2, 0);
    let inner = template.map().fd().as_fd().as_raw_fd();
    let attribute = [BPF_MAP_TYPE_ARRAY_OF_MAPS, key_size, value_size, entries, flags, inner];
    // SAFETY: the attribute holds no address, and the result is a new descriptor.
    let switch = unsafe { OwnedFd::from_raw_fd(bpf(BPF_MAP_CREATE, attribute)?) };
    Ok(MapData::from_fd(switch)?)
}
