//! The API's tokens. Only a hash of each is kept.

use anyhow::Result;
use rusqlite::params;

use super::{Settings, json_at};
use crate::views::TokenView;

impl Settings {
    pub fn add_token(&self, token: &TokenView, hash: &[u8]) -> Result<()> {
        let values = params![token.id.to_string(), hash, serde_json::to_string(token)?];
        Ok(self.0.execute("INSERT INTO tokens VALUES (?, ?, ?)", values).map(drop)?)
    }

    pub fn update_token(&self, token: &TokenView) -> Result<()> {
        let values = [serde_json::to_string(token)?, token.id.to_string()];
        Ok(self.0.execute("UPDATE tokens SET token = ? WHERE id = ?", values).map(drop)?)
    }

    /// Its row stays, so that the audit log can still be read.
    pub fn revoke_token(&self, token: &TokenView) -> Result<()> {
        let values = [serde_json::to_string(token)?, token.id.to_string()];
        Ok(self
            .0
            .execute("UPDATE tokens SET hash = NULL, token = ? WHERE id = ?", values)
            .map(drop)?)
    }

    pub fn token_with(&self, hash: &[u8]) -> Result<Option<TokenView>> {
        let mut query = self.0.prepare_cached("SELECT token FROM tokens WHERE hash = ?")?;
        query.query_and_then([hash], |row| json_at(row, 0))?.next().transpose()
    }

    /// Oldest first.
    pub fn tokens(&self) -> Result<Vec<TokenView>> {
        let mut query = self.0.prepare("SELECT token FROM tokens ORDER BY rowid")?;
        query.query_and_then([], |row| json_at(row, 0))?.collect()
    }
}
