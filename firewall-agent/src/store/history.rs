//! Events, runs and what is summed up from them. One thread writes, in order; each question has a
//! connection of its own. So a slow disk holds up nothing else.

use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError, mpsc};

use anyhow::{Context, Result};
use firewall_policy::{Cents, Mode, RunId, SessionId, SkillName};
use rusqlite::{Connection, OpenFlags};
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use super::json_at;
use super::writer::{Backlog, Job, Write, Writer, save_run};
use crate::moment::Moment;
use crate::records::{Event, Quarters};

pub const MIGRATIONS: &[&str] = &["
    CREATE TABLE events (id INTEGER PRIMARY KEY, event TEXT NOT NULL) STRICT;
    CREATE TABLE marks (
        id INTEGER PRIMARY KEY,
        verdict INTEGER NOT NULL,
        stage INTEGER NOT NULL,
        skill INTEGER,
        run INTEGER,
        session INTEGER,
        request INTEGER,
        tool INTEGER,
        short_tool INTEGER
    ) STRICT;
    CREATE TABLE runs (
        id INTEGER PRIMARY KEY,
        name TEXT NOT NULL UNIQUE,
        is_active INTEGER NOT NULL,
        skill TEXT NOT NULL,
        session TEXT,
        spend REAL NOT NULL,
        run TEXT NOT NULL
    ) STRICT;
    CREATE INDEX spend_of_skills ON runs (skill, spend);
    CREATE INDEX spend_of_sessions ON runs (session, spend) WHERE session NOT NULL;
    CREATE TABLE tallies (
        id INTEGER PRIMARY KEY,
        kind TEXT NOT NULL,
        name TEXT NOT NULL,
        skill TEXT,
        allow INTEGER NOT NULL,
        audit INTEGER NOT NULL,
        deny INTEGER NOT NULL,
        pending INTEGER NOT NULL,
        sanitize INTEGER NOT NULL,
        tools INTEGER NOT NULL,
        first INTEGER NOT NULL,
        last INTEGER NOT NULL,
        UNIQUE (kind, name)
    ) STRICT;
    CREATE INDEX latest_tallies ON tallies (kind, last);
    CREATE TABLE tallied_tools (
        tally INTEGER NOT NULL,
        tool INTEGER NOT NULL,
        PRIMARY KEY (tally, tool)
    ) STRICT, WITHOUT ROWID;
    CREATE TABLE tools (
        id INTEGER PRIMARY KEY,
        skill TEXT NOT NULL,
        name TEXT NOT NULL,
        count INTEGER NOT NULL,
        first INTEGER NOT NULL,
        last INTEGER NOT NULL,
        event TEXT NOT NULL,
        UNIQUE (skill, name)
    ) STRICT;
    CREATE TABLE anomalies (id INTEGER PRIMARY KEY, time INTEGER NOT NULL, anomaly TEXT NOT NULL) STRICT;
    CREATE TABLE baselines (skill TEXT PRIMARY KEY, baseline TEXT NOT NULL) STRICT;
"];

/// Events that wait for the disk: half a second at 50,000 a second, as the writer can stall. Further
/// ones that passed are counted as lost; those that were stopped have as much room again.
const MAX_WAITING: u64 = 25_000;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Run {
    pub id: RunId,
    /// Whether the caller chose the id, and so may give it again.
    pub is_named: bool,
    pub skill: SkillName,
    pub session: Option<SessionId>,
    pub parent: Option<RunId>,
    pub started: Moment,
    pub ended: Option<Moment>,
    pub launches: u32,
    pub exit_code: Option<u8>,
    pub spend: Cents,
    pub restriction: Option<Restriction>,
    #[serde(default)]
    pub quarters: Quarters,
}

/// What a sequence rule has put on a run.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Restriction {
    pub mode: Mode,
    pub policy: String,
    pub rule: String,
}

pub struct History {
    jobs: mpsc::Sender<Job>,
    backlog: Arc<Backlog>,
    /// `None` if it is in memory.
    path: Option<PathBuf>,
    /// For finding one run, which takes less than opening a connection or changing threads would.
    finder: Option<Mutex<Connection>>,
}

const UNREADABLE: &str = "cannot read the history database";

fn open_to_read(path: &Path) -> rusqlite::Result<Connection> {
    Connection::open_with_flags(
        path,
        OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_NO_MUTEX,
    )
}

impl History {
    pub(super) fn start(
        database: Connection,
        path: Option<PathBuf>,
        max_events: u32,
    ) -> Result<Self> {
        let (jobs, queue) = mpsc::channel();
        let backlog = Arc::new(Backlog::default());
        let writer = Writer::new(database, max_events, backlog.clone());
        std::thread::Builder::new()
            .name("history".to_owned())
            .spawn(move || writer.work(&queue))?;
        let finder = path.as_deref().map(open_to_read).transpose()?.map(Mutex::new);
        Ok(Self { jobs, backlog, path, finder })
    }

    pub fn add_events(&self, mut events: Vec<Event>) {
        let waiting = self.backlog.events.load(Relaxed);
        let room = |event: &Event| MAX_WAITING << u8::from(!event.verdict.passes());
        let lost = events.extract_if(.., |it| waiting > room(it)).map(|it| it.count).sum();
        self.backlog.lost.fetch_add(lost, Relaxed);
        if !events.is_empty() {
            self.backlog.events.fetch_add(events.len() as u64, Relaxed);
            self.write(Write::Events(events));
        }
    }

    /// How many events could not be stored since the last call.
    pub fn take_lost(&self) -> u64 {
        self.backlog.lost.swap(0, Relaxed)
    }

    pub(super) fn write(&self, write: Write) {
        let _ = self.jobs.send(Job::Write(write));
    }

    pub fn save_run(&self, run: Run) {
        self.backlog.runs().insert(run.id.clone(), run.clone());
        self.write(Write::Run(run.into()));
    }

    pub fn is_saved(&self, run: &RunId) -> bool {
        !self.backlog.runs().contains_key(run)
    }

    /// For the recent events of a run that have only the container's id.
    pub fn name_container(&self, run: RunId, id: String, name: String) {
        self.write(Write::Container { run, id, name });
    }

    /// [`Self::save_run`], for a caller who must know that it worked.
    pub async fn commit_run(&self, run: Run) -> Result<()> {
        let backlog = self.backlog.clone();
        self.ask_writer(move |database| {
            save_run(database, &run)?;
            backlog.runs().remove(&run.id);
            Ok(())
        })
        .await
    }

    /// Waits for all earlier writes.
    pub async fn flush(&self) {
        let _ = self.ask_writer(|_| Ok(())).await;
    }

    /// [`Self::flush`], after which the database is whole without its write-ahead log.
    pub async fn checkpoint(&self) {
        let sql = "PRAGMA wal_checkpoint(TRUNCATE)";
        let _ = self.ask_writer(|database| Ok(database.execute_batch(sql)?)).await;
    }

    /// It does not wait for the writer, so that a flood of events delays no launch.
    pub async fn run(&self, id: RunId) -> Result<Option<Run>> {
        if let Some(run) = self.backlog.runs().get(&id) {
            return Ok(Some(run.clone()));
        }
        let find = move |database: &Connection| {
            let mut query = database.prepare_cached("SELECT run FROM runs WHERE name = ?")?;
            query.query_and_then([id.as_str()], |row| json_at(row, 0))?.next().transpose()
        };
        match &self.finder {
            Some(finder) => {
                find(&finder.lock().unwrap_or_else(PoisonError::into_inner)).context(UNREADABLE)
            }
            None => self.ask_writer(find).await,
        }
    }

    pub async fn active_runs(&self) -> Result<Vec<Run>> {
        self.ask(|database| {
            let mut query = database.prepare("SELECT run FROM runs WHERE is_active")?;
            query.query_and_then([], |row| json_at(row, 0))?.collect()
        })
        .await
    }

    /// The question sees every earlier write.
    pub(super) async fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&Connection) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.flush().await;
        self.read(question).await
    }

    async fn read<T: Send + 'static>(
        &self,
        question: impl FnOnce(&Connection) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let Some(path) = self.path.clone() else { return self.ask_writer(question).await };
        let read = move || question(&open_to_read(&path)?);
        tokio::task::spawn_blocking(read).await?.context(UNREADABLE)
    }

    async fn ask_writer<T: Send + 'static>(
        &self,
        question: impl FnOnce(&Connection) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (sender, answer) = oneshot::channel();
        let _ =
            self.jobs.send(Job::Ask(Box::new(|database| drop(sender.send(question(database))))));
        answer.await?.context("cannot use the history database")
    }
}
