//! A skill's files, read within limits. Their owner may be changing them meanwhile, so each is opened
//! from its directory's descriptor, and no link is followed.

use std::ffi::{CStr, CString};
use std::fs;
use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::path::{Component, Path};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use data_encoding::HEXLOWER;
use rustix::fs::{AtFlags, CWD, Dir, FileType, Mode, OFlags, Stat, openat, readlinkat, statat};
use sha2::{Digest, Sha256};

use crate::finding::FindingKind::{HugeFile, SpecialFile, SymlinkEscape, UnreadableFile};
use crate::finding::Severity::{Error, Warn};
use crate::finding::{Findings, Spot};
use crate::limits;
use crate::manifest::within_folder;
use crate::signature::{SIGNATURE_FILE, is_signature};

/// It changes with every `git status`, and differs between clones.
pub const UNPINNED_DIRECTORY: &str = ".git";
/// A file can change twice within one tick of its file system's clock.
const CLOCK_TICK: Duration = Duration::from_secs(2);
const OPEN: OFlags = OFlags::CLOEXEC.union(OFlags::NOFOLLOW).union(OFlags::NONBLOCK);

pub struct File {
    /// Within the folder.
    pub path: String,
    /// Only the start of a huge one.
    pub bytes: Vec<u8>,
    pub is_executable: bool,
}

#[derive(Default)]
pub struct Folder {
    pub files: Vec<File>,
    /// Those that stay inside, each with where it leads.
    pub links: Vec<(String, String)>,
    pub findings: Findings,
    hasher: Sha256,
    bytes_read: u64,
    /// Whether some content is known only by its inode and times.
    pub is_partial: bool,
}

/// Equal stamps mean that nothing has changed, which is far cheaper to learn than a hash.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stamp([u8; 32]);

struct Entry<'a> {
    directory: BorrowedFd<'a>,
    name: &'a CStr,
    path: &'a [u8],
    stat: io::Result<Stat>,
}

/// Shows each entry below a directory, in the order of their names.
struct Walk<F> {
    visit: F,
    entries_left: usize,
    is_cut_short: bool,
}

impl<F: FnMut(Entry<'_>)> Walk<F> {
    /// Tells whether it saw everything. `root` must have no symlink in it.
    fn run(root: &Path, visit: F) -> Result<bool> {
        let mut walk = Self { visit, entries_left: limits::ENTRIES, is_cut_short: false };
        let step = OFlags::PATH | OFlags::DIRECTORY | OPEN;
        let mut descend = || {
            let mut directory = openat(CWD, "/", step, Mode::empty())?;
            for name in root.components().filter(|it| *it != Component::RootDir) {
                directory = openat(directory, name.as_os_str(), step, Mode::empty())?;
            }
            walk.descend(directory.as_fd(), c".", &[], 0)
        };
        descend().with_context(|| format!("cannot read the folder {}", root.display()))?;
        Ok(!walk.is_cut_short)
    }

    fn descend(
        &mut self,
        parent: BorrowedFd<'_>,
        name: &CStr,
        path: &[u8],
        depth: usize,
    ) -> io::Result<()> {
        let directory = openat(parent, name, OFlags::DIRECTORY | OPEN, Mode::empty())?;
        let listed = Dir::read_from(&directory)?.map(|entry| Ok(entry?.file_name().to_owned()));
        let mut names: Vec<CString> =
            listed.take(limits::ENTRIES + 3).collect::<io::Result<_>>()?;
        names.retain(|name| !matches!(name.to_bytes(), b"." | b".."));
        names.sort();
        for name in &names {
            if self.entries_left == 0 || depth == limits::DEPTH {
                self.is_cut_short = true;
                break;
            }
            self.entries_left -= 1;
            let (directory, path) = (directory.as_fd(), [path, name.to_bytes()].concat());
            let stat = match statat(directory, name, AtFlags::SYMLINK_NOFOLLOW) {
                Ok(stat) if kind(&stat) != FileType::Directory => Ok(stat),
                Ok(_) if path == UNPINNED_DIRECTORY.as_bytes() => continue,
                Ok(_) => {
                    match self.descend(directory, name, &[&path, &b"/"[..]].concat(), depth + 1) {
                        Ok(()) => continue,
                        Err(error) => Err(error),
                    }
                }
                Err(error) => Err(error.into()),
            };
            (self.visit)(Entry { directory, name, path: &path, stat });
        }
        Ok(())
    }
}

fn kind(stat: &Stat) -> FileType {
    FileType::from_raw_mode(stat.st_mode)
}

/// Only root can set a change time.
fn identity(stat: &Stat) -> String {
    let Stat { st_ino, st_mode, st_size, st_ctime, st_ctime_nsec, .. } = stat;
    format!("{st_ino} {st_mode} {st_size} {st_ctime}.{st_ctime_nsec}")
}

/// Each part follows its length, so no two lists of parts give the same bytes.
fn feed(hasher: &mut Sha256, parts: &[&[u8]]) {
    for part in parts {
        hasher.update((part.len() as u64).to_be_bytes());
        hasher.update(part);
    }
}

pub fn hash_of(bytes: &[u8]) -> String {
    let mut folder = Folder::default();
    feed(&mut folder.hasher, &[b"json", bytes]);
    folder.hash()
}

impl Stamp {
    /// `None` if something changed so lately that another change could leave the same times.
    pub(crate) fn of_folder(root: &Path) -> Option<Self> {
        let settled =
            (SystemTime::now() - CLOCK_TICK).duration_since(SystemTime::UNIX_EPOCH).ok()?;
        let (mut hasher, mut is_settled) = (Sha256::new(), true);
        let visit = |entry: Entry<'_>| match entry.stat {
            Ok(stat) if (stat.st_ctime as u64) < settled.as_secs() => {
                feed(&mut hasher, &[entry.path, identity(&stat).as_bytes()]);
            }
            _ => is_settled = false,
        };
        (Walk::run(root, visit).ok()? && is_settled).then(|| Self(hasher.finalize().into()))
    }
}

impl Folder {
    pub fn read(root: &Path) -> Result<Self> {
        let mut folder = Self::default();
        let is_whole = Walk::run(root, |entry| {
            let path = String::from_utf8_lossy(entry.path).into_owned();
            if let Err(error) = folder.add(root, &path, entry) {
                let message = format!("it cannot be read: {error}");
                folder.findings.add((UnreadableFile, Warn), Spot::whole(&path), &path, message);
                feed(&mut folder.hasher, &[b"unreadable", path.as_bytes(), b""]);
                folder.is_partial = true;
            }
        })?;
        if !is_whole {
            let (entries, depth) = (limits::ENTRIES, limits::DEPTH);
            let message =
                format!("the folder passes the limit of {entries} entries or {depth} levels");
            folder.findings.add((HugeFile, Error), Spot::whole("."), ".", message);
            folder.is_partial = true;
        }
        Ok(folder)
    }

    pub fn hash(&self) -> String {
        format!("sha256:{}", HEXLOWER.encode(&self.hasher.clone().finalize()))
    }

    /// The file with this path in any letter case, or that a link with it leads to.
    pub fn find(&self, path: &str) -> Option<&File> {
        let exact = |path: &str| self.files.iter().find(|it| it.path == path);
        let linked = || self.links.iter().find(|it| it.0.eq_ignore_ascii_case(path));
        (exact(path).or_else(|| self.files.iter().find(|it| it.path.eq_ignore_ascii_case(path))))
            .or_else(|| exact(&linked()?.1))
    }

    fn add(&mut self, root: &Path, path: &str, entry: Entry<'_>) -> io::Result<()> {
        match kind(&entry.stat?) {
            FileType::RegularFile => {
                let file =
                    openat(entry.directory, entry.name, OFlags::NOCTTY | OPEN, Mode::empty())?;
                return self.add_file(path, entry.path, file.into());
            }
            FileType::Symlink => {
                let target = readlinkat(entry.directory, entry.name, Vec::new())?;
                feed(&mut self.hasher, &[b"link", entry.path, target.as_bytes()]);
                self.add_link(root, path, &target.to_string_lossy());
            }
            _ => {
                feed(&mut self.hasher, &[b"special", entry.path, b""]);
                let message = "it is a pipe, a socket or a device, and was not opened";
                self.findings.add((SpecialFile, Warn), Spot::whole(path), path, message);
            }
        }
        Ok(())
    }

    fn add_file(&mut self, path: &str, raw_path: &[u8], file: fs::File) -> io::Result<()> {
        let stat = rustix::fs::fstat(&file)?;
        if kind(&stat) != FileType::RegularFile {
            return Err(io::Error::other("it was replaced meanwhile"));
        }
        let room = limits::FOLDER_BYTES.saturating_sub(self.bytes_read);
        let (size, most) = (stat.st_size as u64, limits::FILE_BYTES.min(room));
        let mut bytes = Vec::new();
        file.take(if size > most { limits::HEAD_BYTES.min(room) } else { most })
            .read_to_end(&mut bytes)?;
        self.bytes_read += bytes.len() as u64;
        let is_executable = stat.st_mode & 0o100 != 0;
        if size > most {
            let (one, all) = (limits::FILE_BYTES >> 20, limits::FOLDER_BYTES >> 20);
            let message = format!(
                "it has {size} bytes, and was not read whole: \
                 the limits are {one} MiB a file and {all} MiB a skill"
            );
            self.findings.add((HugeFile, Warn), Spot::whole(path), path, message);
            feed(&mut self.hasher, &[b"huge", raw_path, identity(&stat).as_bytes()]);
            self.is_partial = true;
        } else if path != SIGNATURE_FILE || !is_signature(&bytes) {
            feed(
                &mut self.hasher,
                &[if is_executable { b"program" } else { b"file" }, raw_path, &bytes],
            );
        }
        self.files.push(File { path: path.to_owned(), bytes, is_executable });
        Ok(())
    }

    fn add_link(&mut self, root: &Path, path: &str, target: &str) {
        let inside = match root.join(path).canonicalize() {
            Ok(real) => real.strip_prefix(root).ok().map(|it| it.to_string_lossy().into_owned()),
            Err(_) if target.starts_with('/') => None,
            Err(_) => within_folder(&format!("{path}/../{target}")),
        };
        match inside.filter(|it| !Path::new(it).starts_with(UNPINNED_DIRECTORY)) {
            Some(real) => self.links.push((path.to_owned(), real)),
            None => {
                let message = "the link leads out of the folder, and was not followed";
                self.findings.add((SymlinkEscape, Warn), Spot::whole(path), target, message);
            }
        }
    }
}

/// A file that is a manifest or a configuration in itself.
pub fn read_alone(path: &Path) -> io::Result<Vec<u8>> {
    if !fs::symlink_metadata(path)?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    let mut bytes = Vec::new();
    let file = fs::File::from(openat(CWD, path, OFlags::NOCTTY | OPEN, Mode::empty())?);
    file.take(limits::FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > limits::FILE_BYTES {
        return Err(io::Error::other(format!(
            "it is larger than the limit of {} MiB",
            limits::FILE_BYTES >> 20
        )));
    }
    Ok(bytes)
}
