//! Keeps two agents out of one directory. The kernel releases the lock however its holder ends.

use std::fs::{File, TryLockError};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

/// An agent that was just killed takes a moment to close its files.
const PATIENCE: Duration = Duration::from_secs(1);

pub fn directory(path: &Path, what: &str) -> Result<File> {
    let explain = || format!("cannot lock the {what} {}", path.display());
    let file = File::open(path).with_context(explain)?;
    let deadline = Instant::now() + PATIENCE;
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::Error(error)) => return Err(error).with_context(explain),
            Err(TryLockError::WouldBlock) if Instant::now() > deadline => {
                bail!("a running agent uses the {what} {}; stop it first", path.display())
            }
            Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(10)),
        }
    }
}
