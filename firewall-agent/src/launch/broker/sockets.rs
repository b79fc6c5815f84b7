//! Connects a run's Unix socket for it, if the far end is the run's own or a listed one.
//!
//! The kernel's hook sees only a path, which the run could point elsewhere a moment later. Here the
//! path is opened once, and that very file is judged and connected to.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use procfs::process::{FDTarget, Process};
use rustix::fs::{self, AtFlags, CWD, Mode, OFlags, ResolveFlags, StatxFlags};
use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};

use super::bound::{self, Bound};
use super::{Answer, Broker, Call};
use crate::control::proxy_mark;
use crate::kernel::{Cgroup, cgroup_of};
use crate::route::{Route, User};
use crate::service::Terms;

const FOUND_ONLY: OFlags = OFlags::PATH.union(OFlags::CLOEXEC);

/// The sockets that a launch may reach, by each of their spellings.
pub struct Listed(Vec<Entry>);

struct Entry {
    /// An abstract one starts with a zero.
    name: Vec<u8>,
    /// Whether the run cannot make it lead elsewhere, so that the kernel admits it by name.
    is_fixed: bool,
    /// Whether a nested run may reach it too.
    is_control: bool,
    /// What was there at the launch, for a server in another network namespace.
    file: Option<OwnedFd>,
}

impl Listed {
    pub fn new(terms: &Terms, user: &User) -> Self {
        let entry = |spelling: &String| {
            let is_control = *spelling == terms.control;
            if let Some(name) = spelling.strip_prefix('@') {
                return Entry {
                    name: [&[0], name.as_bytes()].concat(),
                    is_fixed: true,
                    is_control,
                    file: None,
                };
            }
            let is_fixed =
                Route::of(spelling.as_ref()).is_some_and(|route| !route.is_changeable_by(user));
            let file =
                fs::openat2(CWD, spelling, FOUND_ONLY, Mode::empty(), ResolveFlags::NO_SYMLINKS)
                    .ok();
            Entry { name: spelling.clone().into(), is_fixed, is_control, file }
        };
        Self(terms.sockets.iter().map(entry).collect())
    }

    /// A listed socket that only the outermost wrapper can connect to.
    pub fn first_movable(&self, terms: &Terms) -> Option<String> {
        let is_movable =
            |name: &&String| self.0.iter().any(|it| !it.is_fixed && it.name == name.as_bytes());
        terms.confinement.unix_sockets.iter().find(is_movable).cloned()
    }

    pub fn fixed(&self) -> Vec<usize> {
        (0..self.0.len()).filter(|&index| self.0[index].is_fixed).collect()
    }
}

impl Broker {
    /// After an error, the kernel's hook refuses the call and reports it.
    pub(super) fn connect(&self, call: &Call) -> Result<Answer> {
        let name = read_name(call)?;
        if self.listed.0.iter().any(|it| it.is_fixed && it.name == name) {
            return Ok(Answer::Proceed);
        }
        let file = match name.first() {
            Some(0) => None,
            _ => match self.open(call, Path::new(OsStr::from_bytes(&name)))? {
                Ok(file) => Some(file),
                Err(errno) => return Ok(Answer::Done(Err(errno))),
            },
        };
        let caller = Process::new(call.thread())?;
        let pidfd = pidfd_open(
            Pid::from_raw(caller.status()?.tgid).context("no process")?,
            PidfdFlags::empty(),
        )?;
        let socket = pidfd_getfd(pidfd, call.argument(0) as i32, PidfdGetfdFlags::empty())?;
        let cgroup = self.launch_of(&caller)?;
        ensure!(
            self.is_pending(call) && net::sockopt::socket_domain(&socket)? == AddressFamily::UNIX
        );

        let address = match &file {
            Some(file) => {
                SocketAddrUnix::new(format!("/proc/thread-self/fd/{}", file.as_raw_fd()))?
            }
            None => SocketAddrUnix::new_abstract_name(&name[1..])?,
        };
        let place = file.as_ref().map(|file| place_of(file.as_fd(), &caller)).transpose()?;
        let mut servers = bound::all()?;
        let kind = net::sockopt::socket_type(&socket)?;
        servers.retain(|it| {
            it.file == place && (place.is_some() || it.name == name && it.kind == kind.as_raw())
        });
        if !are_own(&servers, &cgroup) {
            let mut listed =
                self.listed.0.iter().filter(|it| it.is_control || cgroup.id() == self.launch);
            if !listed.any(|entry| entry.is(&servers, file.as_ref())) {
                let is_absent = servers.is_empty() && (file.is_none() || is_unbound(&address));
                return Ok(if is_absent {
                    Answer::Done(Err(Errno::CONNREFUSED))
                } else {
                    Answer::Proceed
                });
            }
            if kind == SocketType::STREAM {
                proxy_mark::set(socket.as_fd(), cgroup.id())?;
            }
        }
        Ok(Answer::Done(self.identity.act_as(|| net::connect(&socket, &address))?))
    }

    /// Finds a path as the caller would.
    fn open(&self, call: &Call, path: &Path) -> Result<Result<OwnedFd, Errno>> {
        let start = fs::open(format!("/proc/{}/cwd", call.thread()), FOUND_ONLY, Mode::empty())?;
        // `/proc/self` would be ours.
        let own = path
            .strip_prefix("/proc/self")
            .map(|rest| Path::new("/proc").join(call.thread().to_string()).join(rest));
        self.identity
            .act_as(|| fs::openat(start, own.as_deref().unwrap_or(path), FOUND_ONLY, Mode::empty()))
    }

    fn launch_of(&self, process: &Process) -> Result<Cgroup> {
        let path = cgroup_of(process)?;
        let root = path.ancestors().nth(2).context("it is in no run")?;
        Ok(Cgroup::at(self.cgroup_root.join(path.strip_prefix(root)?))?)
    }
}

impl Entry {
    /// By the name that its server bound, which no link or rename changes, or as the very file.
    fn is(&self, servers: &[Bound], file: Option<&OwnedFd>) -> bool {
        let identity = |file: &OwnedFd| fs::fstat(file).ok().map(|it| (it.st_dev, it.st_ino));
        match servers {
            [] => self
                .file
                .as_ref()
                .and_then(identity)
                .is_some_and(|then| file.and_then(identity) == Some(then)),
            _ => servers.iter().all(|server| server.name == self.name),
        }
    }
}

fn read_name(call: &Call) -> Result<Vec<u8>> {
    let mut address =
        vec![0; (call.argument(2) as u32 as usize).min(size_of::<libc::sockaddr_un>())];
    File::open(format!("/proc/{}/mem", call.thread()))?
        .read_exact_at(&mut address, call.argument(1))?;
    let name =
        address.strip_prefix(&(libc::AF_UNIX as u16).to_ne_bytes()).context("another family")?;
    Ok(match name.iter().position(|&byte| byte == 0) {
        Some(end @ 1..) => name[..end].to_vec(),
        _ => name.to_vec(),
    })
}

/// A file as [`Bound::file`] has it. On btrfs and overlayfs, `stat` gives another device.
fn place_of(file: BorrowedFd<'_>, caller: &Process) -> Result<(u32, u32)> {
    let about = fs::statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::INO | StatxFlags::MNT_ID)?;
    let find = |process: &Process| {
        process.mountinfo().ok()?.into_iter().find(|it| it.mnt_id as u64 == about.stx_mnt_id)
    };
    let mount =
        find(caller).or_else(|| find(&Process::myself().ok()?)).context("its mount is gone")?;
    let (major, minor) = mount.majmin.split_once(':').context("no device")?;
    Ok((major.parse::<u32>()? << 20 | minor.parse::<u32>()?, about.stx_ino as u32))
}

fn are_own(servers: &[Bound], cgroup: &Cgroup) -> bool {
    let files = || {
        cgroup
            .processes()
            .into_iter()
            .filter_map(|pid| Process::new(pid).ok()?.fd().ok())
            .flatten()
            .flatten()
    };
    let is_held = |server: &Bound| {
        files().any(|file| matches!(file.target, FDTarget::Socket(inode) if inode == server.inode))
    };
    !servers.is_empty() && servers.iter().all(is_held)
}

/// Whether nothing is there, which is no denial. No server notices a datagram socket's `connect`.
fn is_unbound(address: &SocketAddrUnix) -> bool {
    let probe =
        net::socket_with(AddressFamily::UNIX, SocketType::DGRAM, SocketFlags::CLOEXEC, None);
    probe.and_then(|probe| net::connect(probe, address)) == Err(Errno::CONNREFUSED)
}
