//! `settings.mark`, which has the id of the latest change in the audit log.
//!
//! SQLite takes an emptied file for a new database, and a damaged write-ahead log for a shorter
//! one. Either would lift a block in silence, so the database must have got as far as its mark.

use std::cell::Cell;
use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, Result};

pub const NAME: &str = "settings.mark";
const VERSION: &str = "v1 ";
const DIGITS: usize = 20;

/// It has the number twice, so that damage to the mark is not taken for damage to the database.
fn text_of(change: i64) -> String {
    format!("{VERSION}{change:0DIGITS$} {change:0DIGITS$}\n")
}

pub struct Mark {
    file: File,
    change: Cell<i64>,
}

impl Mark {
    /// One that cannot be understood is taken for new: a power cut can leave it so.
    pub fn open(directory: &Path) -> Result<Self> {
        let path = directory.join(NAME);
        let mut options = File::options();
        let file = options.read(true).write(true).create(true).mode(0o600).open(&path);
        let file = file.with_context(|| format!("cannot open {}", path.display()))?;
        let mut bytes = vec![0; text_of(0).len()];
        let text = file.read_exact_at(&mut bytes, 0).ok().and(str::from_utf8(&bytes).ok());
        let change = text.and_then(|it| it.strip_prefix(VERSION)?.get(..DIGITS)?.parse().ok());
        let change = change.filter(|&it| text == Some(&text_of(it)));
        Ok(Self { file, change: Cell::new(change.unwrap_or(-1)) })
    }

    /// Below 0 if there was no mark.
    pub fn change(&self) -> i64 {
        self.change.get()
    }

    /// Call it once the change is on disk. A mark that lags only notices less, so it is not synced.
    pub fn advance(&self, change: i64) {
        let write = || self.file.write_all_at(text_of(change).as_bytes(), 0);
        if change > self.change() && write().is_ok() {
            self.change.set(change);
        }
    }
}
