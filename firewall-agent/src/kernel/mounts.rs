//! Finds, and where needed mounts, the two file systems that enforcement lives on.

use std::collections::BTreeMap;
use std::ffi::CStr;
use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use procfs::process::{MountInfo, Process};
use rustix::mount::{self, MountFlags, MountPropagationFlags, UnmountFlags};
use rustix::thread::{self, UnshareFlags};

pub const BPFFS: &str = "/sys/fs/bpf";
/// The source of the mounts that we make, by which `detach` knows them.
const SOURCE: &str = "skillwall";
const BPF_FS_MAGIC: u32 = 0xcafe_4a11;
const CGROUP2_SUPER_MAGIC: u32 = 0x6367_7270;

fn mounts_of(fs_type: &str) -> Result<Vec<MountInfo>> {
    let all = Process::myself().and_then(|myself| myself.mountinfo());
    let all = all.context("cannot read /proc/self/mountinfo")?;
    Ok(all.into_iter().filter(|mount| mount.fs_type == fs_type).collect())
}

/// On a host with hybrid cgroups it is not `/sys/fs/cgroup`.
pub fn cgroup2_mount() -> Result<PathBuf> {
    let mut points = mounts_of("cgroup2")?.into_iter().map(|mount| mount.mount_point);
    points.find(|point| is_cgroup2(point)).context(
        "no cgroup2 file system is mounted; mount one with `mount -t cgroup2 none DIRECTORY`",
    )
}

/// Each cgroup2 mount point, with the cgroup that it shows, as `/proc/PID/cgroup` would name it.
pub fn cgroup2_views() -> Result<Vec<(PathBuf, PathBuf)>> {
    Ok(mounts_of("cgroup2")?.into_iter().map(|it| (it.mount_point, it.root.into())).collect())
}

fn has_magic(path: &Path, magic: u32) -> bool {
    rustix::fs::statfs(path).is_ok_and(|about| about.f_type as u32 == magic)
}

pub fn is_cgroup2(path: &Path) -> bool {
    has_magic(path, CGROUP2_SUPER_MAGIC)
}

pub fn is_bpffs(path: &Path) -> bool {
    has_magic(path, BPF_FS_MAGIC)
}

/// The directory itself, or the nearest one above it that exists.
pub fn nearest_existing(directory: &Path) -> &Path {
    directory.ancestors().find(|ancestor| ancestor.exists()).unwrap_or(directory)
}

/// Sees to it that `directory` will be on a bpffs.
pub fn ensure_bpffs(directory: &Path) -> Result<()> {
    if is_bpffs(nearest_existing(directory)) {
        return Ok(());
    }
    let point = if directory.starts_with(BPFFS) { Path::new(BPFFS) } else { directory };
    fs::create_dir_all(point).with_context(|| format!("cannot create {}", point.display()))?;
    ensure!(
        fs::read_dir(point)?.next().is_none(),
        "{} is not on a BPF file system, and mounting one would hide its files",
        point.display()
    );
    mount_bpffs(point)
}

fn mount_bpffs(point: &Path) -> Result<()> {
    let flags = MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOEXEC;
    mount::mount(SOURCE, point, "bpf", flags, Some(c"mode=0700"))
        .with_context(|| format!("cannot mount a BPF file system on {}", point.display()))
}

/// Whether `directory` is on a bpffs that an agent mounted in a mount namespace other than the
/// host's. The pins then last only as long as that namespace.
pub fn may_end_with_us(directory: &Path) -> bool {
    const FIRST_PID_NAMESPACE: u64 = 0xefff_fffc;
    let namespace = |path| fs::metadata(path).map(|about| about.ino()).ok();
    let is_on_host = namespace("/proc/self/ns/pid") == Some(FIRST_PID_NAMESPACE)
        && namespace("/proc/self/ns/mnt") == namespace("/proc/1/ns/mnt");
    let is_ours = |it: &MountInfo| {
        directory.starts_with(&it.mount_point) && it.mount_source.as_deref() == Some(SOURCE)
    };
    !is_on_host && mounts_of("bpf").unwrap_or_default().iter().any(is_ours)
}

/// Unmounts the bpffs at or above `directory`, if we mounted it and nothing is pinned in it.
pub fn release_bpffs(directory: &Path) -> Result<()> {
    // Names with a dot are the kernel's own.
    let is_pin = |entry: io::Result<fs::DirEntry>| {
        !entry.is_ok_and(|entry| entry.file_name().as_encoded_bytes().contains(&b'.'))
    };
    for MountInfo { mount_point: point, mount_source: source, .. } in mounts_of("bpf")? {
        if directory.starts_with(&point)
            && source.as_deref() == Some(SOURCE)
            && !fs::read_dir(&point)?.any(is_pin)
        {
            return mount::unmount(&point, UnmountFlags::DETACH)
                .with_context(|| format!("cannot unmount {}", point.display()));
        }
    }
    Ok(())
}

/// From here on, what this process mounts is seen only by it and its children. It must have one
/// thread.
fn enter_private_namespace() -> io::Result<()> {
    // SAFETY: the flag leaves the table of file descriptors alone.
    unsafe { thread::unshare_unsafe(UnshareFlags::NEWNS) }?;
    Ok(mount::mount_change("/", MountPropagationFlags::DOWNSTREAM | MountPropagationFlags::REC)?)
}

/// Mounts a bpffs that only this process and its descendants see. Its pins hold while one of them
/// lives, and go with the last, however it ends.
pub fn mount_private_bpffs() -> Result<PathBuf> {
    enter_private_namespace().context("cannot make a mount namespace")?;
    mount_bpffs(Path::new(BPFFS))?;
    Ok(BPFFS.into())
}

/// Root owns the cgroup files and the pins, and needs no capability to change them.
pub fn make_control_files_read_only() -> Result<()> {
    enter_private_namespace().context("cannot make a mount namespace")?;
    for MountInfo { mount_point: point, .. } in [mounts_of("cgroup2")?, mounts_of("bpf")?].concat()
    {
        // One that another mount hides is out of reach already.
        if is_cgroup2(&point) || is_bpffs(&point) {
            const NO_DATA: &CStr = c"";
            mount::mount_remount(&point, MountFlags::BIND | MountFlags::RDONLY, NO_DATA)
                .with_context(|| format!("cannot make {} read-only", point.display()))?;
        }
    }
    Ok(())
}

/// Mounts each path on itself, read-only if its flag is set, for this process and its children. It
/// must have one thread.
pub fn mount_in_place(paths: &BTreeMap<PathBuf, bool>) -> Result<()> {
    enter_private_namespace().context("cannot make a mount namespace")?;
    let working_directory = std::env::current_dir();
    for (path, &is_read_only) in paths {
        let remount = || {
            // These three have the same bits in both sets of flags.
            let own =
                MountFlags::from_bits_truncate(rustix::fs::statvfs(path)?.f_flag.bits() as u32);
            let kept = own & (MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOEXEC);
            mount::mount_remount(path, MountFlags::BIND | MountFlags::RDONLY | kept, c"")
        };
        mount::mount_bind_recursive(path, path)
            .and_then(|()| if is_read_only { remount() } else { Ok(()) })
            .with_context(|| format!("cannot protect {} from the run", path.display()))?;
    }
    // It is still on the mount below, from which a relative path would pass by these.
    working_directory
        .and_then(std::env::set_current_dir)
        .context("cannot enter the working directory")
}
