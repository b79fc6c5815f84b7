//! The one shape of every error.

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use firewall_policy::printable;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::route::JSON;
use crate::refusal::{Kind, Refusal};

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Failure {
    pub error: Cause,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Cause {
    /// For programs, such as `not_found`.
    pub code: String,
    pub message: String,
    /// With `read_only`, the `file`. For a tool call, the `policy`, the `rule` and any `approval_id`.
    pub metadata: Map<String, Value>,
}

impl Failure {
    pub(super) fn new(code: &str, message: &str) -> Self {
        let (code, message) = (code.to_owned(), message.to_owned());
        Self { error: Cause { code, message, metadata: Map::new() } }
    }

    pub(super) fn with_status(self, status: StatusCode) -> Response {
        let body = serde_json::to_string(&self).unwrap_or_default();
        let mut response = (status, [(header::CONTENT_TYPE, JSON)], body).into_response();
        let hint = match status {
            StatusCode::UNAUTHORIZED => Some((header::WWW_AUTHENTICATE, "Bearer")),
            StatusCode::TOO_MANY_REQUESTS => Some((header::RETRY_AFTER, "1")),
            _ => None,
        };
        response
            .headers_mut()
            .extend(hint.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response
    }
}

pub fn response(error: &anyhow::Error) -> Response {
    let (kind, message) =
        (error.downcast_ref::<Refusal>().map(|it| &it.kind), format!("{error:#}"));
    let (status, code) = match kind {
        Some(Kind::Invalid) => (StatusCode::BAD_REQUEST, "invalid"),
        Some(Kind::Unauthorized) => (StatusCode::UNAUTHORIZED, "unauthorized"),
        Some(Kind::Forbidden) => (StatusCode::FORBIDDEN, "forbidden"),
        Some(Kind::NotFound) => (StatusCode::NOT_FOUND, "not_found"),
        Some(Kind::Conflict) => (StatusCode::CONFLICT, "conflict"),
        Some(Kind::ReadOnly(_)) => (StatusCode::CONFLICT, "read_only"),
        Some(Kind::TooLarge) => (StatusCode::PAYLOAD_TOO_LARGE, "too_large"),
        Some(Kind::TooMany) => (StatusCode::TOO_MANY_REQUESTS, "rate_limited"),
        Some(Kind::Stopped { is_held: true, .. }) => {
            (StatusCode::BAD_REQUEST, "firewall_approval_pending")
        }
        Some(Kind::Stopped { .. }) => (StatusCode::BAD_REQUEST, "firewall_blocked"),
        None => {
            tracing::error!("a request failed: {}", printable(&message));
            (StatusCode::SERVICE_UNAVAILABLE, "unavailable")
        }
    };
    let mut failure = Failure::new(code, &message);
    match kind {
        Some(Kind::ReadOnly(file)) => {
            drop(failure.error.metadata.insert("file".to_owned(), file.as_str().into()))
        }
        Some(Kind::Stopped { metadata, .. }) => failure.error.metadata.clone_from(metadata),
        _ => {}
    }
    failure.with_status(status)
}
