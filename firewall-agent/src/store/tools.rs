//! Each program, destination and tool that a skill was seen to use.

use std::collections::HashMap;

use anyhow::Result;
use firewall_policy::SkillName;
use rusqlite::{Connection, params};

use super::{History, json_at};
use crate::moment::Moment;
use crate::records::Event;

/// Further ones are not recorded, so that a port scan hides nothing that was known.
const MAX_TOOLS_PER_SKILL: i64 = 1000;
/// Past this, those that were seen longest ago go.
const MAX_TOOLS: i64 = 20_000;

pub struct Tool {
    pub count: u64,
    pub first: Moment,
    pub last: Moment,
    /// Its latest use.
    pub event: Event,
}

/// What one transaction adds: how many uses of each tool, the time of the first, and the last.
#[derive(Default)]
pub(super) struct Uses<'a>(HashMap<(&'a SkillName, &'a str), (u64, Moment, &'a Event)>);

impl<'a> Uses<'a> {
    pub fn add(&mut self, event: &'a Event) {
        if let Some(key) = event.actor().zip(event.tool.as_deref()) {
            let (count, _, last) = self.0.entry(key).or_insert((0, event.time, event));
            (*count, *last) = (*count + event.count, event);
        }
    }

    pub fn save(self, database: &Connection) -> Result<()> {
        let mut find =
            database.prepare_cached("SELECT 1 FROM tools WHERE skill = ? AND name = ?")?;
        let mut upsert = database.prepare_cached(
            "INSERT INTO tools VALUES (NULL, ?1, ?2, ?3, ?4, ?5, ?6)
             ON CONFLICT DO UPDATE SET count = count + ?3, last = ?5, event = ?6",
        )?;
        let mut count = database.prepare_cached("SELECT count(*) FROM tools WHERE skill = ?")?;
        let mut known: HashMap<&SkillName, i64> = HashMap::new();
        for ((skill, name), (uses, first, last)) in self.0 {
            let skill_name = skill.as_str();
            if !find.exists([skill_name, name])? {
                let stored = || count.query_row([skill_name], |row| row.get(0));
                let before = known.get(skill).copied().map_or_else(stored, Ok)?;
                known.insert(skill, before + 1);
                if before >= MAX_TOOLS_PER_SKILL {
                    continue;
                }
            }
            let (times, json) =
                ([first, last.time].map(Moment::millis), serde_json::to_string(last)?);
            upsert.execute(params![skill_name, name, uses as i64, times[0], times[1], json])?;
        }
        Ok(())
    }
}

pub(super) fn prune(database: &Connection) -> Result<()> {
    let sql = "DELETE FROM tools WHERE id IN
        (SELECT id FROM tools ORDER BY last DESC LIMIT -1 OFFSET ?)";
    Ok(database.execute(sql, [MAX_TOOLS]).map(drop)?)
}

impl History {
    /// By skill and name.
    pub async fn tools(&self, skill: Option<SkillName>) -> Result<Vec<Tool>> {
        self.ask(move |database| {
            let mut query = database.prepare(
                "SELECT count, first, last, event FROM tools WHERE ?1 IS NULL OR skill = ?1
                 ORDER BY skill, name",
            )?;
            let read = |row: &rusqlite::Row<'_>| {
                let time = |index| row.get(index).map(Moment::from_millis);
                let count = row.get::<_, i64>(0)? as u64;
                Ok(Tool { count, first: time(1)?, last: time(2)?, event: json_at(row, 3)? })
            };
            query.query_and_then([skill.as_ref().map(SkillName::as_str)], read)?.collect()
        })
        .await
    }
}
