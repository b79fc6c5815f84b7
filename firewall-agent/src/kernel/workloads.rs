//! The network programs on a cgroup outside the root. Each such cgroup has links of its own, so no
//! other cgroup is touched.

use std::fs::{self, File};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;

use anyhow::{Context, Result, ensure};

use super::hooks::Hook;
use super::link::Link;
use super::pins::Pins;
use super::{Cgroup, Kernel, image};

impl Kernel {
    /// Attaches those that are missing. The kernel must know the cgroup's launch.
    pub fn govern(&self, cgroup: &Cgroup) -> Result<()> {
        let hooks = self.hooks.get().context("no program is attached")?;
        let pins = self.pins.workload_path(cgroup.id());
        let is_missing = |hook: Hook| {
            Link::open(&pins.join(hook.name())).ok().and_then(|it| it.cgroup_id()).is_none()
        };
        let missing: Vec<_> = hooks.for_workloads().filter(|it| is_missing(it.0)).collect();
        if missing.is_empty() {
            return Ok(());
        }
        let directory = File::open(cgroup.path())?;
        ensure!(directory.metadata()?.ino() == cgroup.id(), "the cgroup is gone");
        if !pins.exists() && cgroup.is_populated() {
            self.take_over_sockets(cgroup);
            self.maps.forget_verdicts();
        }
        fs::create_dir_all(&pins)?;
        for (hook, program, attach_type) in missing {
            let pin = pins.join(hook.name());
            let _ = fs::remove_file(&pin);
            Link::create(program, directory.as_fd(), attach_type, &pin)
                .with_context(|| format!("cannot attach {}", hook.name()))?;
        }
        Ok(())
    }

    /// Leaves cgroups that live on ungoverned.
    pub fn let_go(&self, cgroups: &[Cgroup]) {
        if cgroups.is_empty() {
            return;
        }
        cgroups.iter().for_each(|it| detach(&self.pins, it.id()));
        // A program that is under way would deny what it finds no launch for.
        if let Err(error) = image::wait_for_programs() {
            tracing::warn!("an action of a workload may fail as it is freed: {error:#}");
        }
        cgroups.iter().for_each(|it| self.maps.remove_launch(it.id()));
    }

    /// Removes the pins of the cgroups that are gone. The kernel detaches a link with the last
    /// socket of its cgroup.
    pub fn unpin_ended(&self, is_live: impl Fn(u64) -> bool) {
        for id in self.pins.workloads().filter(|&id| !is_live(id)) {
            if links(&self.pins, id).all(|(_, link)| link.cgroup_id().is_none()) {
                detach(&self.pins, id);
            }
        }
    }
}

pub(super) fn links(pins: &Pins, id: u64) -> impl Iterator<Item = (Hook, Link)> + use<> {
    let directory = pins.workload_path(id);
    Hook::all().filter_map(move |it| Some((it, Link::open(&directory.join(it.name())).ok()?)))
}

pub(super) fn detach(pins: &Pins, id: u64) {
    links(pins, id).for_each(|(_, link)| link.detach_from_cgroup());
    let _ = fs::remove_dir_all(pins.workload_path(id));
}
