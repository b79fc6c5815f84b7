//! What the agent holds, which must come back to what it was.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use skillwall_lab::{DEADLINE, Lab};

/// What a heap may gain without a leak, by fragmentation and by caches that fill.
pub const SLACK_MEGABYTES: f64 = 8.0;

#[derive(Debug)]
pub struct Holdings {
    cgroups: Vec<PathBuf>,
    pins: Vec<PathBuf>,
    /// What each is open for.
    descriptors: Vec<PathBuf>,
    /// Of `LAUNCHES`, `LEARNED`, `SOCKETS` and `GRANTS`.
    entries: [usize; 4],
}

fn all_below(path: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(path).into_iter().flatten().flatten().map(|it| it.path());
    let mut all: Vec<_> = entries.flat_map(|it| all_below(&it).into_iter().chain([it])).collect();
    all.sort();
    all
}

impl Holdings {
    /// Before any launch has ended.
    pub fn of(lab: &Lab) -> Self {
        let descriptors = fs::read_dir(format!("/proc/{}/fd", lab.agent_pid())).unwrap();
        // SQLite keeps a closed connection's file open for the next, so those come and go.
        let is_counted =
            |link: &PathBuf| !link.ends_with("history.db") && !link.ends_with("settings.db");
        Self {
            cgroups: all_below(&lab.cgroup_root).into_iter().filter(|it| it.is_dir()).collect(),
            pins: all_below(lab.path("pins").as_ref()),
            descriptors: descriptors
                .filter_map(|it| fs::read_link(it.ok()?.path()).ok())
                .filter(is_counted)
                .collect(),
            entries: ["LAUNCHES", "LEARNED", "SOCKETS", "GRANTS"]
                .map(|it| lab.map(it).keys().len()),
        }
    }

    /// A descriptor may have been open for a moment only.
    fn covers(&self, later: &Self) -> bool {
        (&self.cgroups, &self.pins, self.entries) == (&later.cgroups, &later.pins, later.entries)
            && self.descriptors.len() >= later.descriptors.len()
    }

    /// Ended launches linger for a while.
    pub fn await_return(&self, lab: &Lab) {
        let start = Instant::now();
        while !self.covers(&Self::of(lab)) {
            assert!(start.elapsed() < DEADLINE, "a leak: from {self:?}\nto {:?}", Self::of(lab));
            std::thread::sleep(Duration::from_millis(500));
        }
    }
}
