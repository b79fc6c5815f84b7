//! The management API over the control socket, for the commands that have a route.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::api::{Failure, MAX_BODY_BYTES, MAX_PAGE, WORKSPACE};
use crate::control::{Client, Reply, Request};
use crate::output;
use crate::views::Page;

/// The agent, and how its answers are to be shown.
#[derive(Clone, Copy)]
pub struct Api<'a> {
    pub socket: &'a Path,
    pub json: bool,
}

/// Text as one part of a path.
pub fn segment(text: &str) -> String {
    let pair = serde_urlencoded::to_string([("", text)]).unwrap_or_default();
    pair.trim_start_matches('=').replace('+', "%20")
}

pub fn read_reply<T: DeserializeOwned>(status: u16, body: &str) -> Result<T> {
    let unreadable = || format!("the agent's answer, with the status {status}, cannot be read");
    if status >= 400 {
        bail!(serde_json::from_str::<Failure>(body).with_context(unreadable)?.error.message);
    }
    serde_json::from_str(body).with_context(unreadable)
}

impl Api<'_> {
    pub fn send<T: DeserializeOwned>(
        self,
        method: &str,
        path: &str,
        body: impl Serialize,
    ) -> Result<T> {
        let body = serde_json::to_string(&body)?;
        let limit = MAX_BODY_BYTES >> 20;
        ensure!(
            body.len() <= MAX_BODY_BYTES,
            "it is larger than the {limit} MiB that the API takes"
        );
        let target =
            if path.starts_with('/') { path.to_owned() } else { format!("{WORKSPACE}/{path}") };
        let request = Request::Api { method: method.to_owned(), target, body };
        match Client::ask(self.socket, &request)?.pop() {
            Some(Reply::Api { status, body }) => read_reply(status, &body),
            other => bail!("the agent sent an unexpected reply: {other:?}"),
        }
    }

    /// `query` is an object; what is null in it is left out.
    pub fn get<T: DeserializeOwned>(self, path: &str, mut query: Value) -> Result<T> {
        query.as_object_mut().context("no query")?.retain(|_, value| !value.is_null());
        self.send("GET", &format!("{path}?{}", serde_urlencoded::to_string(query)?), json!({}))
    }

    /// The items of every page.
    pub fn all<T: DeserializeOwned>(self, path: &str, mut query: Value) -> Result<Vec<T>> {
        query["limit"] = MAX_PAGE.into();
        let mut all = Vec::new();
        loop {
            let Page { items, next } = self.get(path, query.clone())?;
            all.extend::<Vec<T>>(items);
            let Some(cursor) = next else { return Ok(all) };
            query["cursor"] = cursor.into();
        }
    }

    pub fn show<T: Serialize>(self, value: T, as_text: impl FnOnce(T) -> Result<()>) -> Result<()> {
        if self.json { output::json(&value) } else { as_text(value) }
    }

    pub fn list<T: Serialize, const N: usize>(
        self,
        head: [&str; N],
        items: Vec<T>,
        row: fn(T) -> [String; N],
    ) -> Result<()> {
        if self.json {
            items.iter().try_for_each(output::json)
        } else {
            output::list(head, items, row)
        }
    }
}
