//! Keeps two agents out of one directory. The kernel releases the lock however its holder ends.

use std::fs::{File, TryLockError};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use procfs::process::{Process, StatFlags};

/// For an agent that was just told to stop.
const PATIENCE: Duration = Duration::from_secs(1);

pub fn directory(path: &Path, what: &str) -> Result<File> {
    let explain = || format!("cannot lock the {what} {}", path.display());
    let file = File::open(path).with_context(explain)?;
    let deadline = Instant::now() + PATIENCE;
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::Error(error)) => return Err(error).with_context(explain),
            Err(TryLockError::WouldBlock)
                if Instant::now() > deadline && !is_holder_exiting(&file) =>
            {
                bail!("a running agent uses the {what} {}; stop it first", path.display())
            }
            Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(10)),
        }
    }
}

/// A killed agent with thousands of connections takes seconds to close them.
fn is_holder_exiting(file: &File) -> bool {
    let inode = file.metadata().map(|about| about.ino()).ok();
    let locks =
        procfs::locks().unwrap_or_default().into_iter().filter(|it| Some(it.inode) == inode);
    let mut holders = locks.filter_map(|lock| Process::new(lock.pid?).ok()?.stat().ok());
    holders.any(|it| it.state != 'Z' && it.flags & StatFlags::PF_EXITING.bits() != 0)
}
