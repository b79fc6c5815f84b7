//! Events and runs. One thread owns the database and takes jobs in order, so a question sees every
//! write before it, and a slow disk holds up nothing else.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};

use anyhow::{Context, Result};
use firewall_policy::{Cents, RunId, SessionId, SkillName};
use rusqlite::{Connection, OptionalExtension, named_params};
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use super::writer::{Job, Tally, Write, Writer, save_run};
use crate::records::{Event, EventFilter};

pub const MIGRATIONS: &[&str] = &["
    CREATE TABLE events (
        id INTEGER PRIMARY KEY,
        skill TEXT,
        run TEXT,
        stage TEXT NOT NULL,
        verdict TEXT NOT NULL,
        event TEXT NOT NULL
    ) STRICT;
    CREATE TABLE runs (
        id INTEGER PRIMARY KEY,
        name TEXT NOT NULL UNIQUE,
        is_active INTEGER NOT NULL,
        run TEXT NOT NULL
    ) STRICT;
"];

/// Events that wait for the disk. Further ones are counted as lost.
const MAX_WAITING: u64 = 50_000;
/// How many events one question looks at, and how many it returns.
const PAGE_SPAN: i64 = 20_000;
const PAGE_EVENTS: usize = 500;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Run {
    pub id: RunId,
    pub skill: SkillName,
    pub session: Option<SessionId>,
    pub parent: Option<RunId>,
    pub started: String,
    pub ended: Option<String>,
    pub launches: u32,
    pub exit_code: Option<u8>,
    pub spend: Cents,
}

pub struct Page {
    pub events: Vec<Event>,
    /// Where the next page starts.
    pub cursor: i64,
    pub is_last: bool,
}

pub struct History {
    jobs: mpsc::Sender<Job>,
    tally: Arc<Tally>,
}

impl History {
    pub(super) fn start(database: Connection, max_events: u32) -> Result<Self> {
        let (jobs, queue) = mpsc::channel();
        let tally = Arc::new(Tally::default());
        let writer = Writer { database, max_events, tally: tally.clone() };
        std::thread::Builder::new()
            .name("history".to_owned())
            .spawn(move || writer.work(&queue))?;
        Ok(Self { jobs, tally })
    }

    pub fn add_events(&self, events: Vec<Event>) {
        if self.tally.waiting.load(Relaxed) > MAX_WAITING {
            self.tally.lost.fetch_add(events.iter().map(|event| event.count).sum(), Relaxed);
        } else if !events.is_empty() {
            self.tally.waiting.fetch_add(events.len() as u64, Relaxed);
            let _ = self.jobs.send(Job::Write(Write::Events(events)));
        }
    }

    /// How many events could not be stored since the last call.
    pub fn take_lost(&self) -> u64 {
        self.tally.lost.swap(0, Relaxed)
    }

    pub fn save_run(&self, run: Run) {
        let _ = self.jobs.send(Job::Write(Write::Run(run)));
    }

    /// [`Self::save_run`], for a caller who must know that it worked.
    pub async fn commit_run(&self, run: Run) -> Result<()> {
        self.ask(move |database| save_run(database, &run)).await
    }

    /// Waits for all earlier writes.
    pub async fn flush(&self) {
        let _ = self.ask(|_| Ok(())).await;
    }

    pub async fn run(&self, id: RunId) -> Result<Option<Run>> {
        self.ask(move |database| {
            let mut query = database.prepare_cached("SELECT run FROM runs WHERE name = ?")?;
            let json = query.query_row([id.as_str()], |row| row.get::<_, String>(0)).optional()?;
            Ok(json.map(|json| serde_json::from_str(&json)).transpose()?)
        })
        .await
    }

    pub async fn runs(&self, only_active: bool) -> Result<Vec<Run>> {
        self.ask(move |database| {
            let mut query = database.prepare("SELECT run FROM runs WHERE is_active >= ?")?;
            let read =
                |row: &rusqlite::Row<'_>| Ok(serde_json::from_str(&row.get::<_, String>(0)?)?);
            query.query_and_then([only_active], read)?.collect()
        })
        .await
    }

    /// The next events after `cursor`, which is 0 at first.
    pub async fn events(&self, filter: EventFilter, cursor: i64) -> Result<Page> {
        self.ask(move |database| events_after(database, &filter, cursor)).await
    }

    async fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&Connection) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (sender, answer) = oneshot::channel();
        let _ =
            self.jobs.send(Job::Ask(Box::new(|database| drop(sender.send(question(database))))));
        answer.await?.context("cannot use the history database")
    }
}

fn events_after(database: &Connection, filter: &EventFilter, cursor: i64) -> Result<Page> {
    let (first, last) = id_range(database)?;
    let cursor = cursor.max(first - 1);
    let end = last.min(cursor + PAGE_SPAN);
    let mut query = database.prepare_cached(
        "SELECT id, event FROM events WHERE id > :cursor AND id <= :end
            AND (:skill IS NULL OR skill = :skill) AND (:run IS NULL OR run = :run)
            AND (:stage IS NULL OR stage = :stage) AND (:verdict IS NULL OR verdict = :verdict)
            ORDER BY id",
    )?;
    let mut rows = query.query(named_params! {
        ":cursor": cursor,
        ":end": end,
        ":skill": filter.skill.as_ref().map(SkillName::as_str),
        ":run": filter.run.as_ref().map(RunId::as_str),
        ":stage": filter.stage.map(|stage| stage.name()),
        ":verdict": filter.verdict.map(|verdict| verdict.name()),
    })?;
    let mut events = Vec::new();
    while let Some(row) = rows.next()? {
        events.push(serde_json::from_str(row.get_ref(1)?.as_str()?)?);
        if events.len() == PAGE_EVENTS {
            return Ok(Page { events, cursor: row.get(0)?, is_last: false });
        }
    }
    Ok(Page { events, cursor: end.max(cursor), is_last: end == last })
}

pub(super) fn id_range(database: &Connection) -> rusqlite::Result<(i64, i64)> {
    let sql =
        "SELECT ifnull((SELECT min(id) FROM events), 1), ifnull((SELECT max(id) FROM events), 0)";
    database.prepare_cached(sql)?.query_row([], |row| Ok((row.get(0)?, row.get(1)?)))
}
