//! From a request's query or body to what its route takes.

use std::time::Duration;

use anyhow::Result;
use axum::body::{Body, Bytes};
use firewall_policy::decode_text;
use firewall_skill::UniqueKeys;
use serde::de::DeserializeOwned;

use super::route::Route;
use crate::refusal::{Kind, require};
use crate::views::Paging;

pub const MAX_BODY_BYTES: usize = 1 << 20;
pub const DEFAULT_PAGE: usize = 100;
pub const MAX_PAGE: usize = 500;
/// For a body to arrive.
const PATIENCE: Duration = Duration::from_secs(10);

pub enum Input {
    Query(String),
    Json(Bytes),
}

pub(crate) async fn read_body(body: Body) -> Result<Bytes> {
    let read = tokio::time::timeout(PATIENCE, axum::body::to_bytes(body, MAX_BODY_BYTES)).await;
    read.map_err(|_| Kind::Invalid.says("the body did not arrive within 10 seconds"))?.map_err(
        |_| {
            Kind::TooLarge
                .says(format!("the body is cut short, or larger than {} MiB", MAX_BODY_BYTES >> 20))
        },
    )
}

/// A parameter without a value counts as left out.
pub fn split(route: &Route, query: &str, body: Bytes) -> Result<(Paging, Input)> {
    let mut pairs: Vec<(String, String)> =
        serde_urlencoded::from_str(query).map_err(|it| Kind::Invalid.says(it))?;
    pairs.retain(|it| !it.1.is_empty());
    let mut number = |name: &str| {
        let given = pairs.extract_if(.., |it| route.is_paged && it.0 == name).last();
        let parsed = given.map(|it| it.1.parse::<u64>().ok().and_then(|it| i64::try_from(it).ok()));
        parsed
            .map(|it| {
                it.ok_or_else(|| Kind::Invalid.says(format!("`{name}` must be a whole number")))
            })
            .transpose()
    };
    let (limit, cursor) =
        (number("limit")?.map_or(DEFAULT_PAGE, |it| it as usize), number("cursor")?);
    require!(Invalid, (1..=MAX_PAGE).contains(&limit), "`limit` must be from 1 to {MAX_PAGE}");
    require!(
        Invalid,
        !route.has_body() || pairs.is_empty(),
        "this route takes a JSON body, and no query"
    );
    let input = if route.has_body() {
        Input::Json(body)
    } else {
        Input::Query(serde_urlencoded::to_string(pairs)?)
    };
    Ok((Paging { limit, cursor }, input))
}

impl Input {
    pub fn parse<T: DeserializeOwned>(self) -> Result<T> {
        let refuse = |part, fault: &dyn std::fmt::Display| {
            // It can quote the input, at any length.
            let fault: String = fault.to_string().chars().take(500).collect();
            Kind::Invalid.says(format!(
                "the {part} is not valid: {}",
                firewall_policy::redact_tokens(&fault)
            ))
        };
        match self {
            Self::Query(query) => {
                serde_urlencoded::from_str(&query).map_err(|it| refuse("query", &it))
            }
            Self::Json(bytes) => {
                let (text, broken) = decode_text(&bytes);
                broken.map_or(Ok(()), |encoding| {
                    Err(refuse("body", &format!("it is not {encoding}")))
                })?;
                let text = if text.trim().is_empty() { "{}" } else { &text };
                let parsed =
                    serde_json::from_str(text).and_then(|UniqueKeys| serde_json::from_str(text));
                parsed.map_err(|it| refuse("body", &it))
            }
        }
    }
}
