//! Cgroups that are not the agent's, below a scratch parent that the lab makes and removes.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::{Lab, NOBODY, Probe, Ran, eventually};

impl Lab {
    /// The scratch parent, as a path below the cgroup2 mount.
    pub fn scratch(&self) -> String {
        format!("{}-host", self.cgroup_root.file_name().unwrap().display())
    }

    /// Makes it below the scratch parent.
    pub fn cgroup(&self, path: &str) -> PathBuf {
        let cgroup = Self::hierarchy().join(self.scratch()).join(path);
        fs::create_dir_all(&cgroup).unwrap();
        cgroup
    }

    pub fn probe_in(&self, cgroup: &Path) -> Probe {
        Probe::start(start_in(cgroup, self.program(&self.path("probe")).uid(NOBODY).gid(NOBODY)))
    }

    /// Returns once the cgroup is governed.
    #[track_caller]
    pub fn wait_in(&self, cgroup: &Path) {
        Ran::of(start_in(cgroup, &mut self.command(&["wait", "--timeout", "120s"]))).succeeded();
    }

    /// By `skillwall wait`, which then has one try.
    pub fn is_governed(&self, cgroup: &Path) -> bool {
        Ran::of(start_in(cgroup, &mut self.command(&["wait", "--timeout", "1s"]))).code == 0
    }
}

/// Has the command move into `cgroup` before its program starts.
pub fn start_in<'a>(cgroup: &Path, command: &'a mut Command) -> &'a mut Command {
    let mut members = File::options().write(true).open(cgroup.join("cgroup.procs")).unwrap();
    // SAFETY: the child makes one system call.
    unsafe { command.pre_exec(move || members.write_all(b"0")) }
}

/// Kills the processes in a cgroup of the lab's, and removes it with those below.
pub fn remove_cgroup(cgroup: &Path) {
    fn remove(cgroup: &Path) {
        let entries = fs::read_dir(cgroup).into_iter().flatten().flatten();
        entries.map(|it| it.path()).filter(|it| it.is_dir()).for_each(|it| remove(&it));
        let _ = fs::remove_dir(cgroup);
    }
    eventually("the cgroup is gone", || {
        let _ = fs::write(cgroup.join("cgroup.kill"), "1");
        remove(cgroup);
        !cgroup.exists()
    });
}
