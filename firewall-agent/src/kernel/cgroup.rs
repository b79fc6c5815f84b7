//! The cgroups of runs, `<root>/<skill>/<run>`, and the root that the programs are attached to.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use firewall_policy::{RunId, SkillName};
use rustix::fs::XattrFlags;

use super::mounts;
use crate::lock;

/// The attribute of every agent's root. Its value is the id of one of that agent's maps.
const MARK: &str = "trusted.skillwall";

#[derive(Clone, Debug)]
pub struct Cgroup {
    path: PathBuf,
    id: u64,
}

impl Cgroup {
    pub fn at(path: PathBuf) -> io::Result<Self> {
        // On 64-bit kernels, a cgroup's id is its inode number.
        Ok(Self { id: fs::metadata(&path)?.ino(), path })
    }

    pub fn id(&self) -> u64 {
        self.id
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The file whose writing kills every process in the cgroup and below it.
    pub fn kill_switch(&self) -> io::Result<File> {
        File::options().write(true).open(self.path.join("cgroup.kill"))
    }

    pub fn kill(&self) -> io::Result<()> {
        fs::write(self.path.join("cgroup.kill"), "1")
    }

    /// Slow: the kernel waits for a grace period.
    pub fn admit(&self, pid: i32) -> io::Result<()> {
        fs::write(self.path.join("cgroup.procs"), pid.to_string())
    }

    /// The processes in the cgroup and below it.
    pub fn processes(&self) -> Vec<i32> {
        let mut pids = Vec::new();
        let mut pending = vec![self.path.clone()];
        while let Some(path) = pending.pop() {
            let list = fs::read_to_string(path.join("cgroup.procs")).unwrap_or_default();
            pids.extend(list.lines().filter_map(|line| line.parse::<i32>().ok()));
            pending.extend(children(&path));
        }
        pids
    }

    pub fn has_member(&self, pid: i32) -> bool {
        self.processes().contains(&pid)
    }

    /// Fails while a process is left.
    pub fn remove(&self) -> io::Result<()> {
        remove_tree(&self.path)
    }

    /// Removes a run's cgroup, and its skill's if that has no other.
    pub fn remove_with_parent(&self) -> io::Result<()> {
        self.remove()?;
        if let Some(parent) = self.path.parent() {
            let _ = fs::remove_dir(parent);
        }
        Ok(())
    }

    /// Whether it is still there, and not another of the same name.
    pub fn exists(&self) -> bool {
        Self::at(self.path.clone()).is_ok_and(|it| it.id == self.id)
    }

    pub fn children(&self) -> impl Iterator<Item = Self> + use<> {
        children(&self.path).filter_map(|path| Self::at(path).ok())
    }

    pub(super) fn is_populated(&self) -> bool {
        let events = fs::read_to_string(self.path.join("cgroup.events")).unwrap_or_default();
        events.lines().any(|line| line == "populated 1")
    }
}

pub(super) fn children(path: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let entries = fs::read_dir(path).into_iter().flatten().flatten();
    entries.filter(|it| it.file_type().is_ok_and(|kind| kind.is_dir())).map(|entry| entry.path())
}

fn remove_tree(path: &Path) -> io::Result<()> {
    let remove = || match fs::remove_dir(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        other => other,
    };
    remove().or_else(|_| {
        for child in children(path) {
            let _ = remove_tree(&child);
        }
        remove()
    })
}

/// A root that this process alone manages, for as long as the value lives.
pub struct CgroupRoot {
    cgroup: Cgroup,
    locked: File,
}

impl CgroupRoot {
    pub fn claim(path: &Path) -> Result<Self> {
        let shown = path.display();
        ensure!(
            mounts::is_cgroup2(mounts::nearest_existing(path)),
            "the cgroup root {shown} is not on a cgroup2 file system"
        );
        fs::create_dir_all(path).with_context(|| format!("cannot create the cgroup {shown}"))?;
        let path = path.canonicalize()?;
        ensure!(
            path.parent().is_some_and(mounts::is_cgroup2),
            "{shown} is the top of the cgroup hierarchy, and would put every process under \
             policy; choose a directory below it"
        );
        ensure!(
            !path.ancestors().skip(1).any(|above| mark_of(above).is_some()),
            "{shown} is inside another agent's cgroup root"
        );
        let root = Self::lock(path)?;
        ensure!(
            root.marked_by().is_some()
                || (!root.cgroup.is_populated() && children(root.path()).next().is_none()),
            "the cgroup {shown} is in use by something else; choose a new or an empty one"
        );
        // Whoever can open the directory can take its lock, and keep the next agent out.
        fs::set_permissions(root.path(), fs::Permissions::from_mode(0o711))?;
        Ok(root)
    }

    /// `None` if there is no agent's root at `path`.
    pub fn claim_existing(path: &Path) -> Result<Option<Self>> {
        mark_of(path).map(|_| Self::lock(path.to_owned())).transpose()
    }

    /// Removes the root at `path` if its agent is gone and its runs have ended.
    pub fn remove_if_abandoned(path: &Path) {
        if mark_of(path).is_some() && File::open(path).is_ok_and(|it| it.try_lock().is_ok()) {
            let _ = remove_tree(path);
        }
    }

    fn lock(path: PathBuf) -> Result<Self> {
        let locked = lock::directory(&path, "cgroup root")?;
        Ok(Self { cgroup: Cgroup::at(path)?, locked })
    }

    pub fn id(&self) -> u64 {
        self.cgroup.id
    }

    pub fn path(&self) -> &Path {
        &self.cgroup.path
    }

    pub(super) fn marked_by(&self) -> Option<u32> {
        mark_of(self.path())
    }

    pub(super) fn mark(&self, owner: u32) -> Result<()> {
        rustix::fs::setxattr(self.path(), MARK, owner.to_string().as_bytes(), XattrFlags::empty())
            .with_context(|| format!("cannot mark {} as a cgroup root", self.path().display()))
    }

    /// Further launches of a run get cgroups beside the first, as `<run>@2`.
    pub fn create_run(&self, skill: &SkillName, run: &RunId) -> io::Result<Cgroup> {
        self.create(&directory_name(skill.as_str()), &directory_name(run.as_str()))
    }

    pub(super) fn create(&self, group: &str, name: &str) -> io::Result<Cgroup> {
        let group = self.path().join(group);
        fs::DirBuilder::new().recursive(true).mode(0o755).create(&group)?;
        let (mut path, mut number) = (group.join(name), 1);
        loop {
            match fs::DirBuilder::new().mode(0o755).create(&path) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => number += 1,
                created => return created.and_then(|()| Cgroup::at(path)),
            }
            path = group.join(format!("{name}@{number}"));
        }
    }

    /// Every cgroup at the depth of a run, by id.
    pub fn runs(&self) -> HashMap<u64, Cgroup> {
        let paths = children(self.path()).flat_map(|skill| children(&skill));
        paths.filter_map(|path| Cgroup::at(path).ok()).map(|cgroup| (cgroup.id, cgroup)).collect()
    }

    /// Removes all cgroups that have no process, and the root if none is left.
    pub(super) fn remove(&self) -> io::Result<()> {
        self.cgroup.remove()
    }
}

impl AsFd for CgroupRoot {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.locked.as_fd()
    }
}

/// The kernel's own files in a cgroup are named `<controller>.<what>`.
fn directory_name(name: &str) -> String {
    const RESERVED: [&str; 12] = [
        "cgroup", "cpu", "cpuset", "debug", "dmem", "hugetlb", "io", "irq", "memory", "misc",
        "pids", "rdma",
    ];
    match name.split_once('.') {
        Some((start, _)) if RESERVED.contains(&start) => format!("@{name}"),
        _ => name.to_owned(),
    }
}

pub(super) fn is_agents_root(path: &Path) -> bool {
    mark_of(path).is_some()
}

fn mark_of(path: &Path) -> Option<u32> {
    let mut value = [0; 16];
    let len = rustix::fs::getxattr(path, MARK, &mut value).ok()?;
    str::from_utf8(&value[..len]).ok()?.parse().ok()
}
