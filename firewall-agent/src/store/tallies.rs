//! Sums by run, session and skill. They are kept as events arrive, so a rollup reads no event, and
//! they outlast the events.

use std::collections::{HashMap, HashSet};

use anyhow::Result;
use firewall_policy::{RunId, SessionId, SkillName};
use rusqlite::{Connection, Row, params};

use super::events::mark;
use super::{History, Run, json_at};
use crate::moment::Moment;
use crate::records::Event;
use crate::views::{Group, Rollup, Tally, Verdicts};

/// Of each kind.
const MAX_TALLIES: i64 = 100_000;
/// The count of distinct tools stops here.
const MAX_TOOLS: usize = 1000;
const COLUMNS: &str = "allow, audit, deny, pending, tools, first, last, sanitize";

struct Sum<'a> {
    skill: Option<&'a SkillName>,
    verdicts: [u64; 5],
    tools: HashSet<i64>,
    first: Moment,
    last: Moment,
}

/// What one transaction adds.
#[derive(Default)]
pub(super) struct Sums<'a>(HashMap<(Group, &'a str), Sum<'a>>);

impl<'a> Sums<'a> {
    pub fn add_event(&mut self, event: &'a Event) {
        let tool = event.tool.as_deref().map(mark);
        let (skill, time) = (event.skill.as_ref(), event.time);
        self.each(event.run.as_ref(), event.session.as_ref(), skill, time, |sum| {
            sum.verdicts[event.verdict as usize] += event.count * u64::from(event.is_action());
            sum.tools.extend(tool);
        });
    }

    /// So that a run without events is there too.
    pub fn add_run(&mut self, run: &'a Run) {
        self.each(Some(&run.id), run.session.as_ref(), Some(&run.skill), run.started, |_| {});
    }

    fn each(
        &mut self,
        run: Option<&'a RunId>,
        session: Option<&'a SessionId>,
        skill: Option<&'a SkillName>,
        time: Moment,
        add: impl Fn(&mut Sum<'a>),
    ) {
        for (group, name) in [
            (Group::Run, run.map(RunId::as_str)),
            (Group::Session, session.map(SessionId::as_str)),
            (Group::Skill, skill.map(SkillName::as_str)),
        ] {
            let Some(name) = name else { continue };
            let empty =
                || Sum { skill, verdicts: [0; 5], tools: HashSet::new(), first: time, last: time };
            let sum = self.0.entry((group, name)).or_insert_with(empty);
            (sum.first, sum.last) = (sum.first.min(time), sum.last.max(time));
            add(sum);
        }
    }

    pub fn save(self, database: &Connection) -> Result<()> {
        let mut upsert = database.prepare_cached(
            "INSERT INTO tallies VALUES (NULL, ?1, ?2, ?3, ?4, ?5, ?6, ?7, ?10, 0, ?8, ?9)
             ON CONFLICT DO UPDATE SET allow = allow + ?4, audit = audit + ?5, deny = deny + ?6,
                pending = pending + ?7, sanitize = sanitize + ?10,
                first = min(first, ?8), last = max(last, ?9)
             RETURNING id, tools",
        )?;
        let mut add_tool =
            database.prepare_cached("INSERT OR IGNORE INTO tallied_tools VALUES (?, ?)")?;
        let mut count = database.prepare_cached("UPDATE tallies SET tools = ? WHERE id = ?")?;
        for ((group, name), sum) in self.0 {
            let [allow, audit, deny, pending, sanitize] = sum.verdicts.map(|it| it as i64);
            let (skill, first, last) =
                (sum.skill.map(SkillName::as_str), sum.first.millis(), sum.last.millis());
            let values = params![
                group.to_string(),
                name,
                skill,
                allow,
                audit,
                deny,
                pending,
                first,
                last,
                sanitize
            ];
            let (id, before): (i64, i64) = upsert.query_row(values, |row| row.try_into())?;
            let mut tools = before as usize;
            for tool in sum.tools {
                if tools < MAX_TOOLS {
                    tools += add_tool.execute([id, tool])?;
                }
            }
            if tools as i64 != before {
                count.execute([tools as i64, id])?;
            }
        }
        Ok(())
    }
}

pub(super) fn prune(database: &Connection) -> Result<()> {
    let mut forget = database.prepare(
        "DELETE FROM tallies WHERE kind = ?1 AND last <=
            (SELECT last FROM tallies WHERE kind = ?1 ORDER BY last DESC LIMIT 1 OFFSET ?2)
         RETURNING id",
    )?;
    let mut forget_tools = database.prepare("DELETE FROM tallied_tools WHERE tally = ?")?;
    for group in [Group::Run, Group::Session, Group::Skill] {
        let ids = forget.query_map(params![group.to_string(), MAX_TALLIES], |row| row.get(0))?;
        for id in ids.collect::<Result<Vec<i64>, _>>()? {
            forget_tools.execute([id])?;
        }
    }
    Ok(())
}

/// From [`COLUMNS`] at the start of a row. Zeros if they are null.
fn tally(row: &Row<'_>) -> Result<Tally> {
    let number = |index| row.get::<_, Option<i64>>(index);
    let count = |index| number(index).map(|it| it.unwrap_or(0) as u64);
    Ok(Tally {
        verdicts: Verdicts {
            allow: count(0)?,
            audit: count(1)?,
            deny: count(2)?,
            pending_approval: count(3)?,
            sanitize: count(7)?,
        },
        distinct_tools: count(4)?,
        first_seen: number(5)?.map(Moment::from_millis),
        last_seen: number(6)?.map(Moment::from_millis),
    })
}

impl History {
    /// All runs, or the one with this id.
    pub async fn tallied_runs(&self, id: Option<RunId>) -> Result<Vec<(Run, Tally)>> {
        self.ask(move |database| {
            let only = if id.is_some() { "runs.name = ?" } else { "? IS NULL" };
            let mut query = database.prepare(&format!(
                "SELECT {COLUMNS}, run FROM runs
                 LEFT JOIN tallies ON kind = 'run' AND tallies.name = runs.name WHERE {only}"
            ))?;
            let id = [id.as_ref().map(RunId::as_str)];
            query.query_and_then(id, |row| Ok((json_at(row, 8)?, tally(row)?)))?.collect()
        })
        .await
    }

    /// Those seen last come first. `skill` is the first that was seen in each.
    pub async fn rollups(
        &self,
        group: Group,
        skill: Option<SkillName>,
        offset: usize,
        limit: usize,
    ) -> Result<Vec<Rollup>> {
        self.ask(move |database| {
            let column = if group == Group::Run { "name".to_owned() } else { group.to_string() };
            let mut query = database.prepare(&format!(
                "SELECT {COLUMNS}, name, skill,
                    (SELECT total(spend) FROM runs WHERE runs.{column} = tallies.name)
                 FROM tallies WHERE kind = ?1 AND (?2 IS NULL OR skill = ?2)
                 ORDER BY last DESC LIMIT {limit} OFFSET {offset}"
            ))?;
            let read = |row: &Row<'_>| {
                let (id, skill, spend_cents) = (row.get(8)?, row.get(9)?, row.get(10)?);
                Ok(Rollup { group, id, skill, spend_cents, tally: tally(row)? })
            };
            let values = params![group.to_string(), skill.as_ref().map(SkillName::as_str)];
            query.query_and_then(values, read)?.collect()
        })
        .await
    }
}
