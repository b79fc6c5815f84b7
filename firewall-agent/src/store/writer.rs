//! The thread that writes the history database, and keeps it within its limits.

use std::collections::HashMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::RecvTimeoutError;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::time::{Duration, Instant};

use anyhow::Result;
use firewall_policy::{RunId, SessionId, SkillName};
use rusqlite::{Connection, params};

use super::history::Run;
use super::tallies::{self, Sums};
use super::tools::{self, Uses};
use super::{anomalies, events};
use crate::conduct::{Anomaly, Baseline};
use crate::records::Event;

const MAX_RUNS: i64 = 100_000;
const SAVES_PER_PRUNING: i64 = 1000;
const PRUNING_INTERVAL: Duration = Duration::from_mins(1);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
const JOBS_PER_TRANSACTION: usize = 64;

pub enum Job {
    Write(Write),
    Ask(Box<dyn FnOnce(&Connection) + Send>),
}

pub enum Write {
    Events(Vec<Event>),
    Run(Box<Run>),
    Container { run: RunId, id: String, name: String },
    Anomaly(Anomaly),
    Baseline(SkillName, Option<Baseline>),
}

/// What is not written yet.
#[derive(Default)]
pub struct Backlog {
    pub events: AtomicU64,
    pub lost: AtomicU64,
    runs: Mutex<HashMap<RunId, Run>>,
}

impl Backlog {
    pub fn runs(&self) -> MutexGuard<'_, HashMap<RunId, Run>> {
        self.runs.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub struct Writer {
    database: Connection,
    max_events: u32,
    backlog: Arc<Backlog>,
    pruned: Instant,
    /// When to try again the runs that could not be written. Their caps rest on their spend.
    retry: Option<Instant>,
}

impl Writer {
    pub fn new(database: Connection, max_events: u32, backlog: Arc<Backlog>) -> Self {
        database.set_prepared_statement_cache_capacity(32);
        Self { database, max_events, backlog, pruned: Instant::now(), retry: None }
    }

    pub fn work(mut self, queue: &mpsc::Receiver<Job>) {
        loop {
            if self.retry.take_if(|it| *it <= Instant::now()).is_some() {
                let unsaved = self.backlog.runs().values().cloned().collect::<Vec<_>>();
                self.commit(&Vec::from_iter(unsaved.into_iter().map(|it| Write::Run(it.into()))));
            }
            let first =
                match queue.recv_timeout(self.retry.map_or(Duration::MAX, |_| RETRY_INTERVAL)) {
                    Ok(job) => job,
                    Err(RecvTimeoutError::Timeout) => continue,
                    Err(RecvTimeoutError::Disconnected) => return,
                };
            let mut writes = Vec::new();
            for job in std::iter::once(first).chain(queue.try_iter()).take(JOBS_PER_TRANSACTION) {
                match job {
                    Job::Write(write) => writes.push(write),
                    Job::Ask(question) => {
                        self.commit(&std::mem::take(&mut writes));
                        question(&self.database);
                    }
                }
            }
            self.commit(&writes);
        }
    }

    fn commit(&mut self, writes: &[Write]) {
        if writes.is_empty() {
            return;
        }
        let result = self.write(writes);
        for write in writes {
            match write {
                Write::Events(events) => {
                    self.backlog.events.fetch_sub(events.len() as u64, Relaxed);
                    let lost = events.iter().filter(|_| result.is_err()).map(|it| it.count).sum();
                    self.backlog.lost.fetch_add(lost, Relaxed);
                }
                Write::Run(run) => {
                    let mut unsaved = self.backlog.runs();
                    // Those with a name are bounded by the launches, which stay pinned for them.
                    if result.is_err() && (run.is_named || unsaved.len() <= MAX_RUNS as usize) {
                        self.retry.get_or_insert_with(|| Instant::now() + RETRY_INTERVAL);
                    } else if unsaved.get(&run.id) == Some(&**run) {
                        unsaved.remove(&run.id);
                    }
                }
                _ => {}
            }
        }
        if let Err(error) = result {
            tracing::error!("cannot write to the history database: {error:#}");
        }
    }

    fn write(&mut self, writes: &[Write]) -> Result<()> {
        let database = self.database.transaction()?;
        let (mut sums, mut uses) = (Sums::default(), Uses::default());
        for write in writes {
            match write {
                Write::Run(run) => {
                    // Its latest state, unless a retry has written that already.
                    let latest = self.backlog.runs().get(&run.id).cloned();
                    latest.map(|it| save_run(&database, &it)).transpose()?;
                    sums.add_run(run);
                }
                Write::Events(all) => {
                    events::insert(&database, all)?;
                    for event in all {
                        sums.add_event(event);
                        uses.add(event);
                    }
                }
                Write::Container { run, id, name } => {
                    events::name_container(&database, run, id, name)?
                }
                Write::Anomaly(anomaly) => anomalies::insert(&database, anomaly)?,
                Write::Baseline(skill, baseline) => {
                    anomalies::save_baseline(&database, skill, baseline.as_ref())?
                }
            }
        }
        sums.save(&database)?;
        uses.save(&database)?;
        events::prune(&database, self.max_events)?;
        if self.pruned.elapsed() > PRUNING_INTERVAL {
            self.pruned = Instant::now();
            tallies::prune(&database)?;
            tools::prune(&database)?;
        }
        Ok(database.commit()?)
    }
}

fn prune_runs(database: &Connection) -> rusqlite::Result<()> {
    let sql = "DELETE FROM runs WHERE NOT is_active
        AND id <= (SELECT id FROM runs ORDER BY id DESC LIMIT 1 OFFSET ?)";
    database.prepare_cached(sql)?.execute([MAX_RUNS]).map(drop)
}

pub fn save_run(database: &Connection, run: &Run) -> Result<()> {
    // The spend of a nested run is in its parent's, and so in their session's.
    let session = run.session.as_ref().filter(|_| run.parent.is_none()).map(SessionId::as_str);
    // The row gets a new id, so the oldest ids are those that were changed longest ago.
    database
        .prepare_cached("INSERT OR REPLACE INTO runs VALUES (NULL, ?, ?, ?, ?, ?, ?)")?
        .execute(params![
            run.id.as_str(),
            run.ended.is_none(),
            run.skill.as_str(),
            session,
            run.spend.to_f64(),
            serde_json::to_string(run)?
        ])?;
    if database.last_insert_rowid() % SAVES_PER_PRUNING == 0 {
        prune_runs(database)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_ended_runs_age_out_and_an_active_one_never_does() {
        let database = Connection::open_in_memory().unwrap();
        database.execute_batch(crate::store::history::MIGRATIONS[0]).unwrap();
        for number in 0..MAX_RUNS + SAVES_PER_PRUNING {
            let run = Run {
                id: format!("r{number}").parse().unwrap(),
                skill: "s".parse().unwrap(),
                session: None,
                parent: None,
                started: Default::default(),
                ended: (number > 0).then(Default::default),
                launches: 1,
                is_named: false,
                restriction: None,
                quarters: Default::default(),
                exit_code: None,
                spend: Default::default(),
            };
            save_run(&database, &run).unwrap();
        }
        let mut query = database.prepare("SELECT name FROM runs ORDER BY id").unwrap();
        let names: Vec<String> = query.query_map([], |row| row.get(0)).unwrap().flatten().collect();
        assert_eq!(names.len() as i64, MAX_RUNS + 1);
        assert_eq!(names[..2], ["r0".to_owned(), format!("r{SAVES_PER_PRUNING}")]);
    }
}
