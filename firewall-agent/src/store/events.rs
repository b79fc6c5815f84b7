//! Stored events, and the search for them.
//!
//! An index for each filter would slow every insert. Instead each event has a narrow row of hashes
//! in `marks`, and a search reads those in order.

use std::hash::Hasher;

use anyhow::Result;
use firewall_policy::{RequestId, RunId, SessionId, SkillName};
use rusqlite::{Connection, params};
use siphasher::sip::SipHasher13;

use super::{History, json_at};
use crate::records::{Event, EventFilter};

#[derive(Clone, Copy, Debug)]
pub enum Direction {
    /// Oldest first, from past this id.
    After(i64),
    /// Newest first.
    Before(i64),
}

/// Six bytes, which SQLite stores as such.
pub(super) fn mark(text: &str) -> i64 {
    let mut hasher = SipHasher13::new();
    hasher.write(text.as_bytes());
    hasher.finish() as i64 >> 16
}

pub(super) fn insert(database: &Connection, events: &[Event]) -> Result<()> {
    let mut add_event = database.prepare_cached("INSERT INTO events VALUES (NULL, ?)")?;
    let mut add_marks =
        database.prepare_cached("INSERT INTO marks VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)")?;
    let mut json = Vec::new();
    for event in events {
        json.clear();
        serde_json::to_writer(&mut json, event)?;
        add_marks.execute(params![
            add_event.insert([str::from_utf8(&json)?])?,
            event.verdict as u8,
            event.stage as u8,
            event.skill.as_ref().map(SkillName::as_str).map(mark),
            event.run.as_ref().map(RunId::as_str).map(mark),
            event.session.as_ref().map(SessionId::as_str).map(mark),
            event.request_id.as_ref().map(RequestId::as_str).map(mark),
            event.tool.as_deref().map(mark),
            event.short_tool().map(mark),
        ])?;
    }
    Ok(())
}

pub(super) fn name_container(
    database: &Connection,
    run: &RunId,
    id: &str,
    name: &str,
) -> Result<()> {
    const RECENT: i64 = 100_000;
    let sql = "UPDATE events SET event = json_set(event, '$.container', ?)
        WHERE id IN (SELECT id FROM marks WHERE id > ? AND run = ?) AND event ->> 'container_id' = ?";
    let since = id_range(database)?.1 - RECENT;
    Ok(database.execute(sql, params![name, since, mark(run.as_str()), id]).map(drop)?)
}

impl History {
    /// Also gives the id of the newest stored event.
    pub async fn events(
        &self,
        filter: EventFilter,
        direction: Direction,
        limit: usize,
    ) -> Result<(Vec<Event>, i64)> {
        self.ask(move |database| search(database, &filter, direction, limit)).await
    }
}

fn search(
    database: &Connection,
    filter: &EventFilter,
    direction: Direction,
    limit: usize,
) -> Result<(Vec<Event>, i64)> {
    let newest = id_range(database)?.1;
    let (span, order) = match direction {
        Direction::After(id) => ([id, newest], "ASC"),
        Direction::Before(id) => ([0, newest.min(id.saturating_sub(1))], "DESC"),
    };
    let wanted = [
        ("= verdict", filter.verdict.map(|it| it as i64)),
        ("= stage", filter.stage.map(|it| it as i64)),
        ("= skill", filter.skill.as_ref().map(SkillName::as_str).map(mark)),
        ("= run", filter.run.as_ref().map(RunId::as_str).map(mark)),
        ("= session", filter.session.as_ref().map(SessionId::as_str).map(mark)),
        ("= request", filter.request_id.as_ref().map(RequestId::as_str).map(mark)),
        ("IN (tool, short_tool)", filter.tool.as_deref().map(mark)),
    ];
    // Only numbers go into the text. The tests that exclude most come first.
    let tests: String = wanted
        .iter()
        .rev()
        .filter_map(|(test, it)| Some(format!(" AND {} {test}", (*it)?)))
        .collect();
    let mut query = database.prepare(&format!(
        "SELECT id, (SELECT event FROM events WHERE id = marks.id) FROM marks
         WHERE id > ? AND id <= ?{tests} ORDER BY id {order} LIMIT {limit}"
    ))?;
    let read = |row: &rusqlite::Row<'_>| Ok(Event { id: row.get(0)?, ..json_at(row, 1)? });
    Ok((query.query_and_then(span, read)?.collect::<Result<_>>()?, newest))
}

fn id_range(database: &Connection) -> rusqlite::Result<(i64, i64)> {
    let sql =
        "SELECT ifnull((SELECT min(id) FROM marks), 1), ifnull((SELECT max(id) FROM marks), 0)";
    database.prepare_cached(sql)?.query_row([], |row| Ok((row.get(0)?, row.get(1)?)))
}

const MAX_DATABASE_BYTES: i64 = 1 << 30;

/// Deletes the oldest of what is over a limit. The newest event always stays, so that no id is
/// given twice.
pub(super) fn prune(database: &Connection, max_events: u32) -> rusqlite::Result<()> {
    let number = |sql| database.prepare_cached(sql)?.query_row([], |row| row.get::<_, i64>(0));
    let pages = number("PRAGMA page_count")? - number("PRAGMA freelist_count")?;
    let (first, last) = id_range(database)?;
    let mut kept = i64::from(max_events);
    if pages * number("PRAGMA page_size")? > MAX_DATABASE_BYTES {
        kept = kept.min((last - first) * 99 / 100);
    }
    for sql in ["DELETE FROM events WHERE id <= ?", "DELETE FROM marks WHERE id <= ?"] {
        database.prepare_cached(sql)?.execute([last - kept.max(1)])?;
    }
    Ok(())
}
