//! Who changed what. A row is written in the transaction of its change.

use anyhow::Result;
use rusqlite::{Connection, params};
use serde_json::Value;

use super::{Settings, json_at};
use crate::views::AuditRow;

const ROWS: i64 = 100_000;

/// The id of the newest row, or 0.
pub(super) fn latest(database: &Connection) -> rusqlite::Result<i64> {
    database.prepare_cached("SELECT ifnull(max(id), 0) FROM audit")?.query_row([], |row| row.get(0))
}

impl Settings {
    pub(super) fn advance_mark(&self) {
        if let (Some(mark), Ok(change)) = (&self.1, latest(&self.0)) {
            mark.advance(change);
        }
    }

    /// Returns the row's id. `undo` is kept beside it, and never shown.
    pub fn audit(&self, row: &AuditRow, undo: Option<&Value>) -> Result<i64> {
        self.atomically(|| {
            let mut insert = self.0.prepare_cached("INSERT INTO audit VALUES (NULL, ?, ?)")?;
            let id =
                insert.insert(params![serde_json::to_string(row)?, undo.map(Value::to_string)])?;
            self.0.prepare_cached("DELETE FROM audit WHERE id <= ?")?.execute([id - ROWS])?;
            Ok(id)
        })
    }

    /// Newest first.
    pub fn audit_rows(&self, before: i64, limit: usize) -> Result<Vec<(i64, AuditRow)>> {
        let sql = "SELECT id, row FROM audit WHERE id < ? ORDER BY id DESC LIMIT ?";
        let read = |row: &rusqlite::Row<'_>| {
            let id = row.get(0)?;
            Ok((id, AuditRow { id, ..json_at(row, 1)? }))
        };
        self.0.prepare_cached(sql)?.query_and_then([before, limit as i64], read)?.collect()
    }

    pub fn undo(&self, id: i64) -> Result<Option<Value>> {
        let mut query = self.0.prepare("SELECT undo FROM audit WHERE id = ? AND undo NOT NULL")?;
        query.query_and_then([id], |row| json_at(row, 0))?.next().transpose()
    }
}
