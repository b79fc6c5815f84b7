//! Everything that touches BPF and cgroups. With `launch`, it is the only module with `unsafe`.

mod cgroup;
mod events;
mod flows;
mod hierarchy;
mod hooks;
mod image;
mod link;
mod maps;
mod mounts;
mod offsets;
mod pins;
pub mod process;
mod raw_program;
mod self_test;
mod shared;
mod syscall;
mod unix_sockets;
mod upgrade;
mod whereabouts;
mod workloads;

use std::path::PathBuf;
use std::sync::OnceLock;

use anyhow::{Context, Result, bail, ensure};

pub use self::cgroup::{Cgroup, CgroupRoot};
pub use self::events::{Batch, Detail, EventReader, RawEvent, uptime};
pub use self::flows::OpenFlow;
pub use self::hierarchy::{Hierarchy, join_hosts_namespace};
pub use self::hooks::{Backend, BackendChoice, Programs};
use self::hooks::{Hook, Hooks};
pub use self::image::Image;
pub use self::maps::{FIRST_ACCOUNT, FIRST_SLOT, Maps, padded, unpadded};
pub use self::mounts::{
    cgroup2_mount, make_control_files_read_only, may_end_with_us, mount_in_place,
    mount_private_bpffs,
};
pub use self::offsets::KERNEL_BTF;
use self::pins::Pins;
pub use self::self_test::{Health, HookHealth};
pub use self::unix_sockets::SocketGuard;
pub use self::whereabouts::{Whereabouts, cgroup_of};

/// Where one agent's enforcement lives.
#[derive(Clone, Debug)]
pub struct Places {
    pub cgroup_root: PathBuf,
    pub pin_dir: PathBuf,
}

impl Places {
    /// A relative path is taken from the mount of its file system.
    pub fn resolve(cgroup_root: PathBuf, pin_dir: PathBuf) -> Result<Self> {
        Ok(Self {
            cgroup_root: if cgroup_root.is_absolute() {
                cgroup_root
            } else {
                cgroup2_mount()?.join(cgroup_root)
            },
            pin_dir: PathBuf::from(mounts::BPFFS).join(pin_dir),
        })
    }
}

pub struct Kernel {
    pub root: CgroupRoot,
    pub hierarchy: Hierarchy,
    pub maps: Maps,
    pins: Pins,
    hooks: OnceLock<Hooks>,
}

impl Kernel {
    /// Takes over the maps that an earlier agent pinned, or makes new ones. Whatever is attached
    /// goes on as it was.
    pub fn open(places: &Places) -> Result<(Self, Programs, EventReader)> {
        // There, the signal that a BPF program sends is left to a thread, and can come too late.
        ensure!(
            !rustix::system::uname().version().to_string_lossy().contains("PREEMPT_RT"),
            "a real-time kernel cannot stop a program before it runs; use one without PREEMPT_RT"
        );
        let root = CgroupRoot::claim(&places.cgroup_root)?;
        let pins = Pins::claim(&places.pin_dir)?;
        check_pairing(&root, &pins)?;
        if pins.earlier_maps().is_some() {
            // Loading makes our maps, which shows their shapes.
            Programs::load(&pins)?;
            upgrade::inherit(&pins).context("cannot upgrade the pinned maps")?;
        }
        let programs = Programs::load(&pins)?;
        let (maps, events) = Maps::open(&pins)?;
        if root.marked_by().is_none() || pins.earlier_maps().is_none() {
            root.mark(maps.id())?;
        }
        maps.set_root(root.id());
        maps.set_node_pids(rustix::fs::stat("/proc/self/ns/pid")?.st_ino);
        let hierarchy = Hierarchy::around(root.path());
        Ok((Self { root, hierarchy, maps, pins, hooks: OnceLock::new() }, programs, events))
    }

    /// Puts this release's programs in place, and proves that they enforce. Call it once the
    /// tables are installed.
    pub fn attach(&self, mut programs: Programs, choice: BackendChoice) -> Result<Health> {
        let mut hooks = Hooks::attach(&mut programs, &self.root, &self.pins)?;
        hooks.sockets = self.guard_sockets(&mut hooks, &mut programs)?;
        let with_lsm = match choice {
            BackendChoice::Kill => None,
            _ => Some(self.try_lsm(&mut hooks, &mut programs)),
        };
        let health = match with_lsm {
            Some(Ok(health)) => health,
            Some(Err(error)) if choice == BackendChoice::Lsm => {
                return Err(error.context("cannot use --exec-backend lsm; try `auto` or `kill`"));
            }
            failed => {
                hooks.remove(Hook::EXEC_LSM, &self.pins);
                hooks.lsm_refusal = failed.and_then(Result::err).map(|error| format!("{error:#}"));
                self_test::run(self, Backend::Kill, hooks.sockets)
            }
        };
        ensure!(self.hooks.set(hooks).is_ok(), "the programs are attached already");
        upgrade::finish(&self.pins).context("cannot drop the earlier release's maps")?;
        self.root.mark(self.maps.id())?;
        // The programs before ours may have given theirs under other tables.
        self.maps.forget_verdicts();
        Ok(health)
    }

    /// A kernel can accept an LSM program and never call it, so only a denial counts.
    fn try_lsm(&self, hooks: &mut Hooks, programs: &mut Programs) -> Result<Health> {
        hooks.add(Hook::EXEC_LSM, programs, &self.root, &self.pins)?;
        let health = self_test::run(self, Backend::Lsm, hooks.sockets);
        ensure!(
            health.hooks.iter().any(|hook| hook.hook == "exec" && hook.enforcing),
            "the LSM program attached, but the kernel does not call it"
        );
        Ok(health)
    }

    pub fn exec_backend(&self) -> Backend {
        self.hooks.get().map_or(Backend::Kill, Hooks::exec_backend)
    }

    pub fn socket_guard(&self) -> SocketGuard {
        self.hooks.get().map_or(SocketGuard::Closed, |hooks| hooks.sockets)
    }

    /// Why the `lsm` back end is not in use, if it was tried.
    pub fn lsm_refusal(&self) -> Option<&str> {
        self.hooks.get()?.lsm_refusal.as_deref()
    }

    pub fn flush_log(&self) {
        if let Some(hooks) = self.hooks.get() {
            hooks.flush_log();
        }
    }

    /// Tries a forbidden action at each hook.
    pub fn self_test(&self) -> Health {
        let mut health = self_test::run(self, self.exec_backend(), self.socket_guard());
        if health.fault.is_none() {
            health.fault = self.check_attached().err().map(|error| format!("{error:#}"));
        }
        health
    }

    /// The part of the self-test that is cheap enough to run before every launch.
    pub fn check_attached(&self) -> Result<()> {
        self.hooks.get().context("no program is attached")?.check(&self.pins, self.root.id())
    }

    /// Removes the enforcement and the cgroups of a kernel that nobody else will adopt.
    pub fn dismantle(&self) -> Result<()> {
        self.root.remove().context("processes are left in the run")
    }
}

/// Refuses a cgroup root and a pin directory that belong to two agents: the runs of one would be
/// unknown to the other's programs, and denied everything.
fn check_pairing(root: &CgroupRoot, pins: &Pins) -> Result<()> {
    let (root_path, pin_path) = (root.path().display(), pins.path().display());
    let governed = Hook::all().find_map(|hook| pins.link(hook.name())?.cgroup_id());
    if governed.is_some_and(|id| id != root.id()) {
        bail!(
            "the pins in {pin_path} govern another cgroup than {root_path}; \
             pass that one as --cgroup-root, or choose another --pin-dir"
        );
    }
    if let Some(owner) = root.marked_by()
        && !pins.has_globals(owner)
        && maps::exists(owner)
    {
        bail!(
            "{root_path} is governed by pins elsewhere than {pin_path}; \
             pass their directory as --pin-dir, or choose another --cgroup-root"
        );
    }
    Ok(())
}

/// Attaches the programs, tests them and removes the cgroup again. The pin directory must be one
/// that goes by itself. Returns the result, why the `lsm` back end was not used, and what
/// guards Unix sockets.
pub fn trial(places: &Places) -> Result<(Health, Option<String>, SocketGuard)> {
    let attempt = || {
        let (kernel, programs, _) = Kernel::open(places)?;
        let (image, _) = Image::upload(firewall_policy::load(&[], &())?.tables)?;
        kernel.maps.install(&image)?;
        let health = kernel.attach(programs, BackendChoice::Auto)?;
        Ok((health, kernel.lsm_refusal().map(str::to_owned), kernel.socket_guard()))
    };
    let result = attempt();
    let _ = std::fs::remove_dir(&places.cgroup_root);
    result
}

/// What [`detach`] found.
pub struct Detached {
    pub was_attached: bool,
    /// Whether the cgroup root had to stay, for the processes in it.
    pub has_processes: bool,
}

/// Ends the enforcement that a stopped agent left. Running skills go on, ungoverned.
pub fn detach(places: &Places) -> Result<Detached> {
    let root = CgroupRoot::claim_existing(&places.cgroup_root)?;
    let pins = Pins::claim_existing(&places.pin_dir)?;
    if let (Some(root), Some(pins)) = (&root, &pins) {
        check_pairing(root, pins)?;
    }
    let was_attached = pins.is_some();
    if let Some(pins) = pins {
        // The kernel releases an unpinned link some time later, so switch each off first.
        for link in Hook::all().filter_map(|hook| pins.link(hook.name())) {
            link.detach_from_cgroup();
        }
        pins.workloads().for_each(|id| workloads::detach(&pins, id));
        // Without the wait, one that is under way could deny a last action.
        let _ = image::wait_for_programs();
        maps::disown_root(&pins)?;
        pins.remove()?;
    }
    Ok(Detached { was_attached, has_processes: root.is_some_and(|root| root.remove().is_err()) })
}
