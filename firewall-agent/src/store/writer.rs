//! The thread that owns the history database, and keeps it within its limits.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};

use anyhow::Result;
use firewall_policy::{RunId, SkillName};
use rusqlite::{Connection, params};

use super::history::{Run, id_range};
use crate::records::Event;

const MAX_RUNS: i64 = 100_000;
const SAVES_PER_PRUNING: i64 = 1000;
const MAX_DATABASE_BYTES: i64 = 512 << 20;
const JOBS_PER_TRANSACTION: usize = 256;

pub enum Job {
    Write(Write),
    Ask(Box<dyn FnOnce(&Connection) + Send>),
}

pub enum Write {
    Events(Vec<Event>),
    Run(Run),
}

#[derive(Default)]
pub struct Tally {
    pub waiting: AtomicU64,
    pub lost: AtomicU64,
}

pub struct Writer {
    pub database: Connection,
    pub max_events: u32,
    pub tally: Arc<Tally>,
}

impl Writer {
    pub fn work(mut self, queue: &mpsc::Receiver<Job>) {
        while let Ok(first) = queue.recv() {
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
        let events = writes.iter().flat_map(|write| match write {
            Write::Events(events) => events.as_slice(),
            Write::Run(_) => &[],
        });
        self.tally.waiting.fetch_sub(events.clone().count() as u64, Relaxed);
        if let Err(error) = self.write(writes) {
            tracing::error!("cannot write to the history database: {error:#}");
            self.tally.lost.fetch_add(events.map(|event| event.count).sum(), Relaxed);
        }
    }

    fn write(&mut self, writes: &[Write]) -> Result<()> {
        let transaction = self.database.transaction()?;
        for write in writes {
            match write {
                Write::Run(run) => save_run(&transaction, run)?,
                Write::Events(events) => {
                    let mut insert = transaction
                        .prepare_cached("INSERT INTO events VALUES (NULL, ?, ?, ?, ?, ?)")?;
                    for event in events {
                        insert.execute(params![
                            event.skill.as_ref().map(SkillName::as_str),
                            event.run.as_ref().map(RunId::as_str),
                            event.stage.name(),
                            event.verdict.name(),
                            serde_json::to_string(event)?,
                        ])?;
                    }
                }
            }
        }
        prune_events(&transaction, self.max_events)?;
        Ok(transaction.commit()?)
    }
}

/// Deletes the oldest of what is over a limit. The newest event always stays, so that no id is
/// given twice.
fn prune_events(database: &Connection, max_events: u32) -> rusqlite::Result<()> {
    let number = |sql| database.prepare_cached(sql)?.query_row([], |row| row.get::<_, i64>(0));
    let pages = number("PRAGMA page_count")? - number("PRAGMA freelist_count")?;
    let (first, last) = id_range(database)?;
    let mut kept = i64::from(max_events);
    if pages * number("PRAGMA page_size")? > MAX_DATABASE_BYTES {
        kept = kept.min((last - first) / 10 * 9);
    }
    database.prepare_cached("DELETE FROM events WHERE id <= ?")?.execute([last - kept.max(1)])?;
    Ok(())
}

fn prune_runs(database: &Connection) -> rusqlite::Result<()> {
    let sql = "DELETE FROM runs WHERE NOT is_active
        AND id <= (SELECT id FROM runs ORDER BY id DESC LIMIT 1 OFFSET ?)";
    database.prepare_cached(sql)?.execute([MAX_RUNS]).map(drop)
}

pub fn save_run(database: &Connection, run: &Run) -> Result<()> {
    // The row gets a new id, so the oldest ids are those that were changed longest ago.
    database
        .prepare_cached("INSERT OR REPLACE INTO runs VALUES (NULL, ?, ?, ?)")?
        .execute(params![run.id.as_str(), run.ended.is_none(), serde_json::to_string(run)?])?;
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
                started: String::new(),
                ended: (number > 0).then(String::new),
                launches: 1,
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
