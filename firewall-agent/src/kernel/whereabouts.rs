//! Which run a process is in.

use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use anyhow::{Context, Result};
use procfs::process::Process;

use super::cgroup::{Cgroup, is_agents_root};
use super::{Kernel, mounts};

#[derive(Clone, Copy, PartialEq)]
pub enum Whereabouts {
    Outside,
    /// In the cgroup with this id, two levels below the root.
    Run(u64),
    /// In a governed cgroup that is outside the root.
    Workload,
    /// Under another agent's root, or under this one but in no run.
    Astray,
}

impl Kernel {
    pub fn whereabouts(&self, process: &Process) -> Result<Whereabouts> {
        for path in directories_of(process)? {
            let upward: Vec<&Path> = path.ancestors().collect();
            let id = |index: usize| Cgroup::at(upward[index].to_owned()).ok().map(|it| it.id());
            if let Some(depth) = upward.iter().position(|it| is_agents_root(it)) {
                let run = depth.checked_sub(2).filter(|_| id(depth) == Some(self.root.id()));
                return Ok(run.and_then(id).map_or(Whereabouts::Astray, Whereabouts::Run));
            }
            if self.maps.globals().has_workloads != 0 {
                let mut ids =
                    (0..upward.len()).filter(|&it| mounts::is_cgroup2(upward[it])).filter_map(id);
                if ids.any(|id| self.maps.launch(id).is_some()) {
                    return Ok(Whereabouts::Workload);
                }
            }
        }
        Ok(Whereabouts::Outside)
    }

    /// Whether governing `cgroup` would govern the agent, or its runs a second time.
    pub fn is_within(&self, cgroup: &Cgroup) -> Result<bool> {
        let own = directories_of(&Process::myself()?)?;
        Ok(own
            .iter()
            .map(PathBuf::as_path)
            .chain([self.root.path()])
            .any(|it| it.starts_with(cgroup.path())))
    }
}

/// A process's cgroup, on each mount that shows it.
fn directories_of(process: &Process) -> Result<Vec<PathBuf>> {
    static VIEWS: OnceLock<Vec<(PathBuf, PathBuf)>> = OnceLock::new();
    let views = match VIEWS.get() {
        Some(views) => views,
        None => mounts::cgroup2_views().map(|views| VIEWS.get_or_init(|| views))?,
    };
    let own = cgroup_of(process)?;
    let on = |(point, shown): &(PathBuf, PathBuf)| Some(point.join(own.strip_prefix(shown).ok()?));
    Ok(views.iter().filter_map(on).collect())
}

/// A process's cgroup, as our cgroup namespace names it.
pub fn cgroup_of(process: &Process) -> Result<PathBuf> {
    let own = process.cgroups()?.into_iter().find(|it| it.hierarchy == 0);
    Ok(own.context("it is in no cgroup")?.pathname.into())
}
