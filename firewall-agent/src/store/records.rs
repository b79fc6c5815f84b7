//! Installed skills, and the publishers whose signatures are trusted.

use anyhow::{Context, Result};
use firewall_policy::{Mode, SkillName};
use firewall_skill::{Origin, PublicKey, Publishers, Report, Texts, Tier};
use rusqlite::{Connection, params};
use serde::{Deserialize, Serialize};

use super::Settings;
use super::settings::UNWRITABLE;

/// How many removed skills are remembered.
const REMOVED: u32 = 1000;
/// How much of each text is kept, for showing.
const TEXT_BYTES: usize = 256 << 10;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    pub origin: Origin,
    pub tier: Tier,
    /// An edit or a rescan only ever raises it.
    pub mode: Mode,
    /// Whether the operator gave that mode.
    pub is_mode_given: bool,
    /// What raised it.
    pub held_because: Option<String>,
    /// Whether a person has approved it, and nothing has held it since.
    pub is_approved: bool,
    pub installed: String,
    pub expires: Option<String>,
    /// Of the content as it was last read.
    pub report: Report,
}

pub enum Change<'a> {
    /// Without texts, it keeps those that it has.
    Put(&'a Record, Option<&'a Texts>),
    Remove {
        time: &'a str,
    },
}

impl Settings {
    /// Each with the time of its removal.
    pub fn records(&self, removed: bool) -> Result<Vec<(SkillName, Record, Option<String>)>> {
        let sql =
            "SELECT name, record, removed FROM records WHERE (removed IS NOT NULL) = ? ORDER BY id";
        let mut query = self.0.prepare(sql)?;
        let records = query.query_and_then([removed], |row| {
            let name = row.get::<_, String>(0)?.try_into().map_err(anyhow::Error::msg)?;
            Ok((name, serde_json::from_str(row.get_ref(1)?.as_str()?)?, row.get(2)?))
        })?;
        records.collect::<Result<_>>().context("cannot read the installed skills")
    }

    pub fn change_record(&self, name: &SkillName, change: &Change<'_>) -> Result<()> {
        self.atomically(|| apply(&self.0, name, change))
    }

    pub fn texts(&self, name: &SkillName) -> Result<Texts> {
        let sql = "SELECT texts FROM records WHERE name = ? AND removed IS NULL";
        let json: String = self.0.query_row(sql, [name.as_str()], |row| row.get(0))?;
        Ok(serde_json::from_str(&json)?)
    }

    pub fn publishers(&self) -> Result<Publishers> {
        let mut query = self.0.prepare("SELECT name, key FROM publishers")?;
        let publishers = query.query_and_then([], |row| {
            Ok((row.get(0)?, row.get::<_, String>(1)?.parse().map_err(anyhow::Error::msg)?))
        })?;
        publishers.collect::<Result<_>>().context("cannot read the stored publishers")
    }

    /// Without a key, it removes the publisher.
    pub fn save_publisher(&self, name: &str, key: Option<&PublicKey>) -> Result<()> {
        let saved = match key {
            Some(key) => {
                self.0.execute("INSERT INTO publishers VALUES (?, ?)", [name, &key.to_string()])
            }
            None => self.0.execute("DELETE FROM publishers WHERE name = ?", [name]),
        };
        saved.map(drop).context(UNWRITABLE)
    }
}

fn apply(database: &Connection, name: &SkillName, change: &Change<'_>) -> Result<()> {
    match change {
        Change::Put(record, texts) => {
            // One that could not be read back would keep the next agent from starting.
            let json = serde_json::to_string(record)?;
            serde_json::from_str::<Record>(&json)?;
            let texts = texts.map(|it| serde_json::to_string(&shortened(it))).transpose()?;
            database.execute(
                "INSERT INTO records (name, record, texts) VALUES (?1, ?2, ifnull(?3, '{}'))
                    ON CONFLICT (name) WHERE removed IS NULL
                    DO UPDATE SET record = ?2, texts = ifnull(?3, texts)",
                params![name.as_str(), json, texts],
            )?;
        }
        Change::Remove { time } => {
            database.execute("DELETE FROM servers WHERE name = ?", [name.as_str()])?;
            database.execute(
                "UPDATE records SET removed = ? WHERE name = ? AND removed IS NULL",
                [time, name.as_str()],
            )?;
            database.execute(
                "DELETE FROM records WHERE id IN
                    (SELECT id FROM records WHERE removed IS NOT NULL ORDER BY removed DESC LIMIT -1 OFFSET ?)",
                [REMOVED],
            )?;
        }
    }
    Ok(())
}

pub fn shortened(texts: &Texts) -> Texts {
    let cut = |text: &String| match text.floor_char_boundary(TEXT_BYTES) {
        end if end < text.len() => {
            format!("{}\n[{} more bytes are not shown]", &text[..end], text.len() - end)
        }
        _ => text.clone(),
    };
    Texts {
        prompt: cut(&texts.prompt),
        raw: texts.raw.iter().map(|(file, text)| (file.clone(), cut(text))).collect(),
    }
}
