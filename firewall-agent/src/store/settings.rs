//! What must not be lost: all that people have decided, and the meaning of the tags in events that
//! are still in the kernel's buffers. Each write is on disk before it takes effect.

use std::collections::HashMap;

use anyhow::{Context, Result};
use firewall_policy::{Mode, Ruling, SkillName};
use firewall_skill::Observed;
use rusqlite::{Connection, params};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::json_at;
use super::mark::Mark;
use crate::conduct::Reputation;

pub const MIGRATIONS: &[&str] = &["
    CREATE TABLE skills (
        name TEXT PRIMARY KEY,
        is_listed INTEGER NOT NULL,
        file_mode TEXT NOT NULL,
        commanded_mode TEXT,
        is_removed INTEGER NOT NULL,
        observed TEXT NOT NULL,
        reputation TEXT NOT NULL
    ) STRICT;
    CREATE TABLE records (
        id INTEGER PRIMARY KEY,
        name TEXT NOT NULL,
        removed TEXT,
        record TEXT NOT NULL,
        texts TEXT NOT NULL
    ) STRICT;
    CREATE UNIQUE INDEX names ON records (name) WHERE removed IS NULL;
    CREATE TABLE publishers (name TEXT PRIMARY KEY, key TEXT NOT NULL UNIQUE) STRICT;
    CREATE TABLE rulings (tag INTEGER PRIMARY KEY, ruling TEXT NOT NULL) STRICT;
    CREATE TABLE documents (name TEXT PRIMARY KEY, document TEXT NOT NULL) STRICT;
    CREATE TABLE approvals (
        id INTEGER PRIMARY KEY,
        name TEXT NOT NULL UNIQUE,
        state TEXT NOT NULL,
        is_open INTEGER NOT NULL,
        approval TEXT NOT NULL
    ) STRICT;
    CREATE TABLE tokens (id TEXT PRIMARY KEY, hash BLOB UNIQUE, token TEXT NOT NULL) STRICT;
    CREATE TABLE servers (name TEXT PRIMARY KEY, server TEXT NOT NULL) STRICT;
    CREATE TABLE audit (id INTEGER PRIMARY KEY, row TEXT NOT NULL, undo TEXT) STRICT;
"];

pub(super) const UNWRITABLE: &str = "cannot write to the state directory";

#[derive(Clone, Debug)]
pub struct StoredSkill {
    /// Whether the policy names it.
    pub is_listed: bool,
    /// The mode that the policy last gave it.
    pub file_mode: Mode,
    pub commanded_mode: Option<Mode>,
    /// Set from a removal until the name is taken again.
    pub is_removed: bool,
    /// Kept while it is auto-detected.
    pub observed: Observed,
    pub reputation: Reputation,
}

/// The name of a value that is stored whole.
#[derive(Clone, Copy)]
pub struct Document(&'static str);

impl Document {
    pub const MANAGED: Self = Self("managed");
    pub const SECRET: Self = Self("secret");
    pub const SNOOZES: Self = Self("snoozes");
}

/// One that nobody registered.
impl Default for StoredSkill {
    fn default() -> Self {
        Self {
            is_listed: false,
            file_mode: Mode::Allow,
            commanded_mode: None,
            is_removed: false,
            observed: Observed::default(),
            reputation: Reputation::default(),
        }
    }
}

pub struct Settings(pub(super) Connection, pub(super) Option<Mark>);

impl Settings {
    pub fn skills(&self) -> Result<Vec<(SkillName, StoredSkill)>> {
        let mode = |name: String| Mode::from_name(&name).context("a stored mode is unknown");
        let mut query = self.0.prepare(
            "SELECT name, is_listed, file_mode, commanded_mode, is_removed, observed, reputation
             FROM skills",
        )?;
        let skills = query.query_and_then([], |row| {
            let name = row.get::<_, String>(0)?.try_into().map_err(anyhow::Error::msg)?;
            let commanded_mode = row.get::<_, Option<String>>(3)?.map(mode).transpose()?;
            Ok((
                name,
                StoredSkill {
                    is_listed: row.get(1)?,
                    file_mode: mode(row.get(2)?)?,
                    commanded_mode,
                    is_removed: row.get(4)?,
                    observed: json_at(row, 5)?,
                    reputation: json_at(row, 6)?,
                },
            ))
        })?;
        skills.collect::<Result<_>>().context("cannot read the stored skills")
    }

    pub fn rulings(&self) -> Result<HashMap<u64, Ruling>> {
        let mut query = self.0.prepare("SELECT tag, ruling FROM rulings")?;
        let rulings = query.query_and_then([], |row| {
            Ok((row.get::<_, i64>(0)? as u64, serde_json::from_str(&row.get::<_, String>(1)?)?))
        })?;
        rulings.collect::<Result<_>>().context("cannot read the stored rules")
    }

    pub fn document<T: DeserializeOwned>(&self, name: Document) -> Result<Option<T>> {
        let mut query = self.0.prepare("SELECT document FROM documents WHERE name = ?")?;
        let document = query.query_and_then([name.0], |row| json_at(row, 0))?.next().transpose();
        document.with_context(|| format!("cannot read the stored {}", name.0))
    }

    pub fn save_document(&self, name: Document, document: &impl Serialize) -> Result<()> {
        let values = [name.0, &serde_json::to_string(document)?];
        let saved = self.0.execute("INSERT OR REPLACE INTO documents VALUES (?, ?)", values);
        saved.map(drop).context(UNWRITABLE)
    }

    /// All that `write` writes is stored, or none of it. A call inside another is part of that one.
    pub fn atomically<T>(&self, write: impl FnOnce() -> Result<T>) -> Result<T> {
        if !self.0.is_autocommit() {
            return write();
        }
        let transaction = self.0.unchecked_transaction().context(UNWRITABLE)?;
        let written = write().and_then(|result| Ok(transaction.commit().map(|()| result)?));
        written.inspect(|_| self.advance_mark()).map_err(|error| {
            match error.downcast_ref::<&str>() {
                Some(&UNWRITABLE) => error,
                _ => error.context(UNWRITABLE),
            }
        })
    }

    /// Moves all that the write-ahead log has into the database's own file.
    pub fn checkpoint(&self) {
        let _ = self.0.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)");
    }

    pub fn save_skill(&self, name: &SkillName, skill: &StoredSkill) -> Result<()> {
        let save = || {
            let sql = "INSERT OR REPLACE INTO skills VALUES (?, ?, ?, ?, ?, ?, ?)";
            anyhow::Ok(self.0.prepare_cached(sql)?.execute(params![
                name.as_str(),
                skill.is_listed,
                skill.file_mode.name(),
                skill.commanded_mode.map(Mode::name),
                skill.is_removed,
                serde_json::to_string(&skill.observed)?,
                serde_json::to_string(&skill.reputation)?,
            ])?)
        };
        save().map(drop).context(UNWRITABLE)
    }

    /// Replaces the skills and the rulings.
    pub fn save<'a>(
        &self,
        mut skills: impl Iterator<Item = (&'a SkillName, &'a StoredSkill)>,
        rulings: &HashMap<u64, Ruling>,
    ) -> Result<()> {
        self.atomically(|| {
            self.0.execute_batch("DELETE FROM skills; DELETE FROM rulings")?;
            let mut insert = self.0.prepare_cached("INSERT INTO rulings VALUES (?, ?)")?;
            for (&tag, ruling) in rulings {
                insert.execute(params![tag as i64, serde_json::to_string(ruling)?])?;
            }
            skills.try_for_each(|(name, skill)| self.save_skill(name, skill))
        })
    }
}
