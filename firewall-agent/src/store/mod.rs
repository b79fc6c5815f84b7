//! The state directory: two SQLite databases, so that a flood of events never delays a decision.

mod anomalies;
mod approvals;
mod audit;
mod events;
mod history;
mod records;
mod servers;
mod settings;
mod tallies;
mod tokens;
mod tools;
mod writer;

use std::fs::{self, File};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, Result, bail};
use rusqlite::Connection;

pub use self::approvals::{Answered, Approval};
pub use self::events::Direction;
pub use self::history::{History, Restriction, Run};
pub use self::records::{Change, Record, shortened};
pub use self::servers::{Offer, Server};
pub use self::settings::{Document, Settings, StoredSkill};
pub use self::tools::Tool;
use crate::lock;

pub struct Store {
    pub settings: Settings,
    pub history: History,
    pub lock: Option<File>,
}

impl Store {
    pub fn open(directory: &Path, max_events: u32) -> Result<Self> {
        (fs::DirBuilder::new().recursive(true).mode(0o700).create(directory)).with_context(
            || format!("cannot create the state directory {}", directory.display()),
        )?;
        let lock = Some(lock::directory(directory, "state directory")?);
        let settings = open(&directory.join("settings.db"), settings::MIGRATIONS, "FULL")?;
        // It holds the credentials of servers.
        settings.pragma_update(None, "secure_delete", true)?;
        // A power cut may lose its last moments, but cannot corrupt it.
        let path = std::path::absolute(directory.join("history.db"))?;
        let history = open(&path, history::MIGRATIONS, "NORMAL")?;
        Ok(Self {
            settings: Settings(settings),
            history: History::start(history, Some(path), max_events)?,
            lock,
        })
    }

    /// For an embedded agent, whose history nobody asks for.
    pub fn in_memory() -> Result<Self> {
        let open = |migrations| migrate(Connection::open_in_memory()?, migrations);
        let history = History::start(open(history::MIGRATIONS)?, None, 1)?;
        Ok(Self { settings: Settings(open(settings::MIGRATIONS)?), history, lock: None })
    }
}

fn json_at<T: serde::de::DeserializeOwned>(row: &rusqlite::Row<'_>, index: usize) -> Result<T> {
    Ok(serde_json::from_str(row.get_ref(index)?.as_str()?)?)
}

fn open(path: &Path, migrations: &[&str], synchronous: &str) -> Result<Connection> {
    let open = || {
        // Events hold command lines, and the directory may be one that others can read.
        File::options().append(true).create(true).mode(0o600).open(path)?;
        let database = migrate(Connection::open(path)?, migrations)?;
        database.pragma_update(None, "journal_mode", "WAL")?;
        database.pragma_update(None, "synchronous", synchronous)?;
        anyhow::Ok(database)
    };
    open().with_context(|| format!("cannot open the database {}", path.display()))
}

/// A database's `user_version` is the number of migrations that it has had.
fn migrate(mut database: Connection, migrations: &[&str]) -> Result<Connection> {
    let version: u32 = database.pragma_query_value(None, "user_version", |row| row.get(0))?;
    let Some(pending) = migrations.get(version as usize..) else {
        bail!(
            "it has schema version {version}, and this release reads up to {}; use a newer one",
            migrations.len()
        );
    };
    for (migration, version) in pending.iter().zip(version + 1..) {
        let transaction = database.transaction()?;
        transaction.execute_batch(migration)?;
        transaction.pragma_update(None, "user_version", version)?;
        transaction.commit()?;
    }
    Ok(database)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_database_of_a_later_release_is_refused_and_left_alone() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("settings.db");
        Connection::open(&path).unwrap().pragma_update(None, "user_version", 99).unwrap();
        let before = fs::read(&path).unwrap();
        let error = Store::open(directory.path(), 10).err().unwrap();
        assert!(format!("{error:#}").contains("schema version 99"), "{error:#}");
        assert_eq!(fs::read(&path).unwrap(), before);
    }

    #[test]
    fn a_corrupt_database_is_named_and_left_alone() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("history.db");
        fs::write(&path, [b'x'; 4096]).unwrap();
        let error = Store::open(directory.path(), 10).err().unwrap();
        assert!(format!("{error:#}").contains("history.db: file is not a database"), "{error:#}");
        assert_eq!(fs::read(&path).unwrap(), [b'x'; 4096]);
    }
}
