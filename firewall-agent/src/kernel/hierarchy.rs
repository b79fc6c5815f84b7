//! The cgroups that others made: finding them, and hearing when one comes or goes.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use anyhow::{Context, Result};
use firewall_common::state::MAX_CGROUP_DEPTH;
use firewall_policy::{Remainder, Selector};
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use rustix::thread::{ThreadNameSpaceType, move_into_thread_name_spaces};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::cgroup::{Cgroup, children, is_agents_root};
use super::mounts;

pub struct Hierarchy {
    top: PathBuf,
    /// Made on first use: the instances are few, and most agents need none.
    changes: OnceLock<io::Result<AsyncFd<OwnedFd>>>,
}

impl Hierarchy {
    /// The mount that `cgroup` is on.
    pub(super) fn around(cgroup: &Path) -> Self {
        let top = cgroup.ancestors().take_while(|it| mounts::is_cgroup2(it)).last();
        Self { top: top.unwrap_or(cgroup).to_owned(), changes: OnceLock::new() }
    }

    /// A cgroup's path below the mount.
    pub fn name_of(&self, cgroup: &Cgroup) -> String {
        cgroup.path().strip_prefix(&self.top).unwrap_or(cgroup.path()).to_string_lossy().into()
    }

    /// The outermost cgroups that match, each with the index of the first selector that it matches.
    /// Every directory that it lists is watched from then on.
    pub fn select(&self, selectors: &[&Selector]) -> Vec<(Cgroup, usize)> {
        let ways: Vec<_> = selectors.iter().map(|it| it.start()).enumerate().collect();
        let mut found = Vec::new();
        self.descend(&self.top, &ways, MAX_CGROUP_DEPTH, &mut found);
        found
    }

    fn descend(
        &self,
        directory: &Path,
        ways: &[(usize, Remainder<'_>)],
        depth: usize,
        found: &mut Vec<(Cgroup, usize)>,
    ) {
        if ways.is_empty() || depth == 0 {
            return;
        }
        // First, so that what is made during the listing is heard of.
        self.watch(directory);
        for child in children(directory) {
            let name = child.file_name().unwrap_or_default().to_string_lossy();
            let enter = |&(index, way): &(usize, _)| {
                Remainder::enter(way, &name).into_iter().map(move |it| (index, it))
            };
            let mut further: Vec<_> = ways.iter().flat_map(enter).collect();
            further.sort_by_key(|(index, way)| (*index, way.parts_left()));
            further.dedup_by_key(|(index, way)| (*index, way.parts_left()));
            if further.is_empty() || is_agents_root(&child) {
                continue;
            }
            match further.iter().find(|(_, way)| way.is_match()) {
                Some(&(index, _)) => found.extend(Cgroup::at(child).ok().map(|it| (it, index))),
                None => self.descend(&child, &further, depth - 1, found),
            }
        }
    }

    /// Every cgroup outside the agents' roots, by id.
    pub fn all(&self) -> HashMap<u64, Cgroup> {
        let (mut all, mut pending) = (HashMap::new(), vec![self.top.clone()]);
        while let Some(path) = pending.pop() {
            pending.extend(children(&path).filter(|it| !is_agents_root(it)));
            all.extend(Cgroup::at(path).ok().map(|it| (it.id(), it)));
        }
        all
    }

    fn changes(&self) -> Option<&AsyncFd<OwnedFd>> {
        let open = || {
            let instance = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?;
            // SAFETY: the `AsyncFd` owns the descriptor.
            Ok(unsafe { AsyncFd::register_with_interest(instance, Interest::READABLE) }?)
        };
        let warn = |error: &io::Error| tracing::warn!("new cgroups are found late: {error}");
        self.changes.get_or_init(|| open().inspect_err(warn)).as_ref().ok()
    }

    /// Where it fails, the next look finds the change.
    pub fn watch(&self, directory: &Path) {
        if let Some(changes) = self.changes() {
            let _ = inotify::add_watch(changes, directory, WatchFlags::CREATE | WatchFlags::DELETE);
        }
    }

    /// Waits until a cgroup has been made or removed in a watched directory.
    pub async fn changed(&self) {
        let Some(Ok(changes)) = self.changes.get() else { return std::future::pending().await };
        let read = |instance: &OwnedFd| Ok(rustix::io::read(instance, &mut [0; 4096])?);
        let _ = changes.async_io(Interest::READABLE, read).await;
        while read(changes.get_ref()).is_ok() {}
    }
}

/// A container sees the host's cgroups from a namespace of its own, in which their paths are
/// ambiguous and no process can be started in them. So the agent joins that of process 1. It must
/// have one thread.
pub fn join_hosts_namespace() -> Result<()> {
    if !mounts::cgroup2_views()?.iter().any(|(_, shown)| shown.starts_with("/..")) {
        return Ok(());
    }
    let join = || {
        let namespace = std::fs::File::open("/proc/1/ns/cgroup")?;
        io::Result::Ok(move_into_thread_name_spaces(
            namespace.as_fd(),
            ThreadNameSpaceType::CONTROL_GROUP,
        )?)
    };
    join().context("cannot join the host's cgroup namespace; it needs hostPID and CAP_SYS_PTRACE")
}
