//! What must not be lost: the skills with their modes, and the meaning of the tags in events that
//! are still in the kernel's buffer. Each write is on disk before it takes effect.

use std::collections::HashMap;

use anyhow::{Context, Result};
use firewall_policy::{Mode, Ruling, SkillName};
use firewall_skill::Observed;
use rusqlite::{Connection, params};

use super::records::{self, Change};

pub const MIGRATIONS: &[&str] = &["
    CREATE TABLE skills (
        name TEXT PRIMARY KEY,
        is_listed INTEGER NOT NULL,
        file_mode TEXT NOT NULL,
        commanded_mode TEXT,
        is_removed INTEGER NOT NULL,
        observed TEXT NOT NULL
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
        }
    }
}

pub struct Settings(pub(super) Connection);

impl Settings {
    pub fn skills(&self) -> Result<Vec<(SkillName, StoredSkill)>> {
        let mode = |name: String| Mode::from_name(&name).context("a stored mode is unknown");
        let mut query = self.0.prepare(
            "SELECT name, is_listed, file_mode, commanded_mode, is_removed, observed FROM skills",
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
                    observed: serde_json::from_str(row.get_ref(5)?.as_str()?)?,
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

    pub fn save_skill(&self, name: &SkillName, skill: &StoredSkill) -> Result<()> {
        save_skill(&self.0, name, skill).context(UNWRITABLE)
    }

    /// Replaces the skills and the rulings, and changes a record, in one step.
    pub fn save<'a>(
        &mut self,
        skills: impl Iterator<Item = (&'a SkillName, &'a StoredSkill)>,
        rulings: &HashMap<u64, Ruling>,
        change: Option<(&SkillName, Change<'_>)>,
    ) -> Result<()> {
        let save = || {
            let transaction = self.0.transaction()?;
            transaction.execute_batch("DELETE FROM skills; DELETE FROM rulings")?;
            for (name, skill) in skills {
                save_skill(&transaction, name, skill)?;
            }
            for (&tag, ruling) in rulings {
                let mut insert = transaction.prepare_cached("INSERT INTO rulings VALUES (?, ?)")?;
                insert.execute(params![tag as i64, serde_json::to_string(ruling)?])?;
            }
            if let Some((name, change)) = &change {
                records::apply(&transaction, name, change)?;
            }
            anyhow::Ok(transaction.commit()?)
        };
        save().context(UNWRITABLE)
    }
}

fn save_skill(database: &Connection, name: &SkillName, skill: &StoredSkill) -> Result<()> {
    let mut insert =
        database.prepare_cached("INSERT OR REPLACE INTO skills VALUES (?, ?, ?, ?, ?, ?)")?;
    let modes = (skill.file_mode.name(), skill.commanded_mode.map(Mode::name));
    let observed = serde_json::to_string(&skill.observed)?;
    insert.execute(params![
        name.as_str(),
        skill.is_listed,
        modes.0,
        modes.1,
        skill.is_removed,
        observed
    ])?;
    Ok(())
}
