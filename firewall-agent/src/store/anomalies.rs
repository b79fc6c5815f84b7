//! What is usual for each skill, and what was not.

use std::collections::HashMap;

use anyhow::Result;
use firewall_policy::SkillName;
use rusqlite::{Connection, params};

use super::writer::Write;
use super::{History, json_at};
use crate::conduct::{Anomaly, Baseline};

const MAX_ANOMALIES: i64 = 10_000;

pub(super) fn insert(database: &Connection, anomaly: &Anomaly) -> Result<()> {
    let values = params![anomaly.time.millis(), serde_json::to_string(anomaly)?];
    let id =
        database.prepare_cached("INSERT INTO anomalies VALUES (NULL, ?, ?)")?.insert(values)?;
    database
        .prepare_cached("DELETE FROM anomalies WHERE id <= ?")?
        .execute([id - MAX_ANOMALIES])?;
    Ok(())
}

pub(super) fn save_baseline(
    database: &Connection,
    skill: &SkillName,
    baseline: Option<&Baseline>,
) -> Result<()> {
    database.prepare_cached("DELETE FROM baselines WHERE skill = ?")?.execute([skill.as_str()])?;
    if let Some(baseline) = baseline {
        let mut insert = database.prepare_cached("INSERT INTO baselines VALUES (?, ?)")?;
        insert.execute([skill.as_str(), &serde_json::to_string(baseline)?])?;
    }
    Ok(())
}

impl History {
    pub fn add_anomaly(&self, anomaly: Anomaly) {
        self.write(Write::Anomaly(anomaly));
    }

    /// Without one, it forgets the skill's.
    pub fn save_baseline(&self, skill: SkillName, baseline: Option<Baseline>) {
        self.write(Write::Baseline(skill, baseline));
    }

    /// Newest first.
    pub async fn anomalies(&self, since: i64) -> Result<Vec<Anomaly>> {
        self.ask(move |database| {
            let mut query = database
                .prepare("SELECT anomaly FROM anomalies WHERE time >= ? ORDER BY id DESC")?;
            query.query_and_then([since], |row| json_at(row, 0))?.collect()
        })
        .await
    }

    pub async fn baselines(&self) -> Result<HashMap<SkillName, Baseline>> {
        self.ask(|database| {
            let read = |row: &rusqlite::Row<'_>| {
                let skill = row.get::<_, String>(0)?.try_into().map_err(anyhow::Error::msg)?;
                Ok((skill, json_at(row, 1)?))
            };
            database
                .prepare("SELECT skill, baseline FROM baselines")?
                .query_and_then([], read)?
                .collect()
        })
        .await
    }
}
