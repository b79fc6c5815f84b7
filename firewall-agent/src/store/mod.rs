//! The state directory: two SQLite databases, so that a flood of events never delays a decision.

mod anomalies;
mod approvals;
mod audit;
mod events;
mod history;
mod mark;
mod records;
#[cfg(test)]
mod retention;
mod servers;
mod settings;
mod tallies;
mod tokens;
mod tools;
mod writer;

use std::fs::{self, File};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use rusqlite::Connection;
use rusqlite::config::DbConfig;

pub use self::approvals::{Answered, Approval};
pub use self::events::Direction;
pub use self::history::{History, Restriction, Run};
use self::mark::Mark;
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
        let mark = Mark::open(directory)?;
        let path = directory.join("settings.db");
        check_settings(&path, &mark).with_context(|| {
            format!(
                "{} is damaged, and is left as it is. Move it away with its -wal and -shm files, \
                 restore a backup if there is one, and remove {} to accept what is lost",
                path.display(),
                mark::NAME
            )
        })?;
        let settings = open(&path, settings::MIGRATIONS, "FULL")?;
        // It holds the credentials of servers.
        settings.pragma_update(None, "secure_delete", true)?;
        // A power cut may lose its last moments, but cannot corrupt it.
        let path = std::path::absolute(directory.join("history.db"))?;
        ensure!(
            mark.change() < 0 || has_content(&path),
            "{} is missing or empty, and the caps of ended runs rest on it. Restore it, or remove \
             {} to start with no history and no spend",
            path.display(),
            mark::NAME
        );
        let history = open(&path, history::MIGRATIONS, "NORMAL")?;
        let settings = Settings(settings, Some(mark));
        settings.advance_mark();
        Ok(Self { settings, history: History::start(history, Some(path), max_events)?, lock })
    }

    /// For an embedded agent, whose history nobody asks for.
    pub fn in_memory() -> Result<Self> {
        let open = |migrations| migrate(Connection::open_in_memory()?, migrations);
        let history = History::start(open(history::MIGRATIONS)?, None, 1)?;
        Ok(Self { settings: Settings(open(settings::MIGRATIONS)?, None), history, lock: None })
    }
}

fn json_at<T: serde::de::DeserializeOwned>(row: &rusqlite::Row<'_>, index: usize) -> Result<T> {
    Ok(serde_json::from_str(row.get_ref(index)?.as_str()?)?)
}

fn has_content(path: &Path) -> bool {
    path.metadata().is_ok_and(|it| it.len() > 0)
}

/// It changes no file. The history is too large to be read at each start, so its damage shows when
/// it is used.
fn check_settings(path: &Path, mark: &Mark) -> Result<()> {
    if !has_content(path) {
        ensure!(mark.change() < 0, "it is missing or empty");
        return Ok(());
    }
    let database = Connection::open(path)?;
    database.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    let finding: String = database.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0))?;
    ensure!(finding == "ok", "{}", finding.replace('\n', " "));
    if mark.change() > 0 {
        let lost = mark.change().saturating_sub(audit::latest(&database)?);
        ensure!(lost <= 0, "it lacks the latest {lost} of its changes");
    }
    Ok(())
}

fn open(path: &Path, migrations: &[&str], synchronous: &str) -> Result<Connection> {
    let open = || {
        // Events hold command lines, and the directory may be one that others can read.
        File::options().append(true).create(true).mode(0o600).open(path)?;
        let database = Connection::open(path)?;
        // An agent that finds damage and ends must leave the files as they were.
        database.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
        let database = migrate(database, migrations)?;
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
    fn a_lost_history_is_refused_until_the_mark_is_removed() {
        for lose in [|path: &Path| fs::remove_file(path), |path: &Path| fs::write(path, "")] {
            let directory = tempfile::tempdir().unwrap();
            let path = |name| directory.path().join(name);
            drop(Store::open(directory.path(), 10).unwrap());
            lose(&path("history.db")).unwrap();
            let error = Store::open(directory.path(), 10).err().unwrap().to_string();
            assert!(error.contains("history.db is missing or empty"), "{error}");
            fs::remove_file(path(mark::NAME)).unwrap();
            Store::open(directory.path(), 10).unwrap();
        }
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
