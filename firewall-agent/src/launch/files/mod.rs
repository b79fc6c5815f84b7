//! The Landlock domain of a run: the files that it may use. Being in a domain also keeps it from
//! tracing any process outside, and on later kernels from signalling one.

mod bounds;

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use firewall_policy::Confinement;
use landlock::{
    ABI, Access, AccessFs, BitFlags, CompatLevel, Compatible, PathBeneath, Ruleset, RulesetAttr,
    RulesetCreated, RulesetCreatedAttr, Scope,
};
use rustix::fs::{self, CWD, FileType, Mode, OFlags, ResolveFlags};

pub use self::bounds::Bounds;
use super::privileges::Identity;
use super::workplace;
use crate::kernel::mount_in_place;
use crate::programs;
use crate::route::Route;
use crate::service::Terms;

const READABLE: [&str; 13] = [
    "/bin", "/etc", "/lib", "/lib32", "/lib64", "/libx32", "/nix", "/opt", "/proc", "/sbin",
    "/snap", "/sys", "/usr",
];
/// They can be links into /run, where a new file takes the place of the old.
const NAME_FILES: [&str; 2] = ["/etc/hosts", "/etc/resolv.conf"];
const WRITABLE: [&str; 2] = ["/tmp", "/dev/shm"];
/// Not /dev/pts, where a run could read what its user types into other terminals.
const DEVICES: [&str; 6] =
    ["/dev/full", "/dev/null", "/dev/random", "/dev/tty", "/dev/urandom", "/dev/zero"];

/// What this kernel's Landlock can do.
#[derive(Clone, Copy)]
pub struct Landlock(ABI);

impl Landlock {
    pub const FIX: &str =
        "boot a kernel with CONFIG_SECURITY_LANDLOCK=y and `landlock` in its lsm= list";

    /// The crate hides the version, as it favours doing less in silence.
    pub fn of_this_kernel() -> Option<Self> {
        const ASK_VERSION: u32 = 1;
        const NEWEST_KNOWN: i64 = 6;
        // SAFETY: with this flag the call reads no memory.
        let version = unsafe {
            libc::syscall(libc::SYS_landlock_create_ruleset, 0_usize, 0_usize, ASK_VERSION)
        };
        (version >= 2).then(|| Self(ABI::from(version.min(NEWEST_KNOWN) as i32)))
    }

    pub fn guards_truncation(self) -> bool {
        self.0 >= ABI::V3
    }

    /// Of signals, and of abstract sockets.
    pub fn has_scopes(self) -> bool {
        self.0 >= ABI::V6
    }
}

pub struct Files {
    ruleset: RulesetCreated,
    abi: ABI,
    writable: Vec<PathBuf>,
    /// The working directory, if the run may not use it.
    pub closed_directory: Option<PathBuf>,
    pub is_narrowed: bool,
    /// What to mount on itself, and whether read-only, where Landlock cannot keep the run out.
    mounts: BTreeMap<PathBuf, bool>,
}

impl Files {
    pub fn new(
        landlock: Landlock,
        scopes_sockets: bool,
        terms: &Terms,
        bounds: Option<Bounds<'_>>,
        identity: &Identity,
        program: &OsStr,
    ) -> Result<Self> {
        let abi = landlock.0;
        let mut ruleset = Ruleset::default()
            .set_compatibility(CompatLevel::HardRequirement)
            .handle_access(AccessFs::from_all(abi))?;
        if landlock.has_scopes() {
            ruleset = ruleset.scope(if scopes_sockets {
                Scope::from_all(abi)
            } else {
                Scope::Signal.into()
            })?;
        }
        let mut files = Self {
            ruleset: ruleset.create()?,
            abi,
            writable: Vec::new(),
            closed_directory: None,
            is_narrowed: bounds.is_some(),
            mounts: BTreeMap::new(),
        };
        let (read, write) = (AccessFs::from_read(abi), AccessFs::from_all(abi));
        for (path, access) in
            READABLE.map(|it| (it, read)).into_iter().chain(DEVICES.map(|it| (it, write)))
        {
            files.allow_if_there(path.as_ref(), access)?;
        }
        for tree in WRITABLE.iter().filter_map(|it| Path::new(it).canonicalize().ok()) {
            files.allow_tree(&tree)?;
        }
        for real in NAME_FILES.iter().filter_map(|it| Path::new(it).canonicalize().ok()) {
            let directory = real
                .parent()
                .filter(|it| it.parent().is_some_and(|above| above.starts_with("/run")));
            files.allow_if_there(directory.unwrap_or(&real), read)?;
        }
        if let Ok(directory) = std::env::current_dir() {
            if workplace::is_fit(&directory, identity) {
                files.allow_tree(&directory)?;
            } else {
                files.closed_directory = Some(directory);
            }
        }
        files.allow_listed(&terms.confinement, identity)?;
        files.allow_programs(program, identity)?;
        if let Some(folder) = &terms.folder {
            let opened = open_exactly(folder)
                .with_context(|| format!("cannot open the skill's folder {}", folder.display()))?;
            files.allow(opened.as_fd(), read)?;
        }
        if let Some(bounds) = bounds {
            files.allow_within(&bounds, identity)?;
        }
        files.allow_stdio();
        Ok(files)
    }

    pub fn is_writable(&self, path: &Path) -> bool {
        self.writable.iter().any(|tree| path.starts_with(tree))
    }

    /// In the child, before it drops its privileges.
    pub fn mount(&self) -> Result<()> {
        if self.mounts.is_empty() { Ok(()) } else { mount_in_place(&self.mounts) }
    }

    /// In the child, which must have `no_new_privs`.
    pub fn enter(&self) -> Result<()> {
        Ok(self.ruleset.try_clone()?.restrict_self().map(drop)?)
    }

    fn allow(&mut self, file: BorrowedFd<'_>, mut access: BitFlags<AccessFs>) -> Result<()> {
        if FileType::from_raw_mode(fs::fstat(file)?.st_mode) != FileType::Directory {
            access &= AccessFs::from_file(self.abi);
        }
        (&mut self.ruleset).add_rule(PathBeneath::new(file, access))?;
        Ok(())
    }

    /// For what the policy lets a run write. A narrowed one gets that later, in part.
    fn full_access(&self) -> BitFlags<AccessFs> {
        if self.is_narrowed { AccessFs::from_read(self.abi) } else { AccessFs::from_all(self.abi) }
    }

    fn allow_tree(&mut self, path: &Path) -> Result<()> {
        self.writable.push(path.to_owned());
        self.allow_if_there(path, self.full_access())
    }

    fn allow_if_there(&mut self, path: &Path, access: BitFlags<AccessFs>) -> Result<()> {
        let Ok(file) = fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()) else {
            return Ok(());
        };
        self.allow(file.as_fd(), access)
            .with_context(|| format!("cannot open {} to the run", path.display()))
    }

    fn allow_listed(&mut self, listed: &Confinement, identity: &Identity) -> Result<()> {
        let mut routes = Vec::new();
        for (entry, is_writable) in
            listed.write.iter().map(|it| (it, true)).chain(listed.read.iter().map(|it| (it, false)))
        {
            let path = with_home(entry, identity)?;
            let route =
                Route::of(&path).with_context(|| format!("{entry} is a loop of symlinks"))?;
            self.writable.extend(is_writable.then(|| route.real.clone()));
            routes.push((entry, is_writable, route));
        }
        for (entry, is_writable, route) in routes {
            self.closed_directory.take_if(|directory| directory.starts_with(&route.real));
            ensure!(
                !self.may_be_planted(&route, identity),
                "{entry} leads through a symlink that a run can change; list {} if that is what you mean",
                route.real.display()
            );
            let access =
                if is_writable { self.full_access() } else { AccessFs::from_read(self.abi) };
            (open_exactly(&route.real)
                .map_err(Into::into)
                .and_then(|file| self.allow(file.as_fd(), access)))
            .with_context(|| format!("cannot open {entry} to the run"))?;
        }
        Ok(())
    }

    /// Whether it has a symlink that an earlier run could have pointed at anything.
    fn may_be_planted(&self, route: &Route, identity: &Identity) -> bool {
        route
            .links()
            .any(|link| self.is_writable(&link.path) && link.is_replaceable_by(&identity.user()))
    }

    /// The command itself, wherever it is, and skillwall, for a nested run.
    fn allow_programs(&mut self, program: &OsStr, identity: &Identity) -> Result<()> {
        let is_path = program.as_encoded_bytes().contains(&b'/');
        let candidates = if is_path { vec![program.into()] } else { programs::all_named(program) };
        let is_program = |path: &PathBuf| {
            path.metadata().is_ok_and(|it| it.is_file() && it.permissions().mode() & 0o111 != 0)
        };
        for route in candidates
            .into_iter()
            .chain(std::env::current_exe())
            .filter(is_program)
            .filter_map(|path| Route::of(&path))
        {
            if !self.may_be_planted(&route, identity) {
                self.allow_if_there(&route.real, AccessFs::from_read(self.abi))?;
            }
        }
        Ok(())
    }

    /// So that /dev/stdout and its like can be opened. A pipe needs no rule, and takes none.
    fn allow_stdio(&mut self) {
        for file in [io::stdin().as_fd(), io::stdout().as_fd(), io::stderr().as_fd()] {
            let kind = fs::fstat(file).map(|it| FileType::from_raw_mode(it.st_mode));
            let access = match fs::fcntl_getfl(file).map(|flags| flags & OFlags::RWMODE) {
                _ if !matches!(
                    kind,
                    Ok(FileType::RegularFile | FileType::CharacterDevice | FileType::Fifo)
                ) =>
                {
                    continue;
                }
                Ok(OFlags::RDWR) => AccessFs::from_all(self.abi),
                Ok(OFlags::WRONLY) => AccessFs::from_write(self.abi),
                _ => AccessFs::ReadFile.into(),
            };
            let _ = self.allow(file, access);
        }
    }
}

fn with_home(entry: &str, identity: &Identity) -> Result<PathBuf> {
    let Some(rest) = entry.strip_prefix('~').filter(|it| it.is_empty() || it.starts_with('/'))
    else {
        return Ok(entry.into());
    };
    let home = identity.home().with_context(|| format!("{identity} has no home, for {entry}"))?;
    Ok(home.join(rest.trim_start_matches('/')))
}

/// Through no symlink.
fn open_exactly(path: &Path) -> rustix::io::Result<OwnedFd> {
    let flags = OFlags::PATH | OFlags::CLOEXEC;
    match fs::openat2(CWD, path, flags, Mode::empty(), ResolveFlags::NO_SYMLINKS) {
        // A run on an early kernel has no `openat2`, so open each name by itself.
        Err(rustix::io::Errno::NOSYS) => {
            path.components().try_fold(fs::open("/", flags, Mode::empty())?, |directory, name| {
                let next = fs::openat(
                    directory,
                    name.as_os_str(),
                    flags | OFlags::NOFOLLOW,
                    Mode::empty(),
                )?;
                let is_link =
                    FileType::from_raw_mode(fs::fstat(&next)?.st_mode) == FileType::Symlink;
                if is_link { Err(rustix::io::Errno::LOOP) } else { Ok(next) }
            })
        }
        opened => opened,
    }
}
