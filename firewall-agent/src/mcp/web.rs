//! The gateway over Streamable HTTP. It keeps no sessions, for clients of any version.

use std::str::FromStr;
use std::sync::Arc;

use anyhow::Result;
use axum::body::{Body, Bytes};
use axum::http::request::Parts;
use axum::http::{Request, StatusCode, header};
use axum::response::{IntoResponse, Response};
use rmcp::transport::streamable_http_server::session::never::NeverSessionManager;
use rmcp::transport::streamable_http_server::{StreamableHttpServerConfig, StreamableHttpService};

use super::{Client, Gateway, message};
use crate::api::header_value;
use crate::service::{Caller, Service, Via};

pub const PATH: &str = "/api/v1/firewall/mcp";

/// `body` is `None` if it is too large.
pub(crate) async fn answer(
    service: Arc<Service>,
    caller: Caller,
    head: Parts,
    body: Option<Bytes>,
) -> Result<Response> {
    let refuse = |status, reply| {
        Ok((status, [(header::CONTENT_TYPE, "application/json")], reply).into_response())
    };
    let Some(mut body) = body else {
        return refuse(StatusCode::PAYLOAD_TOO_LARGE, message::too_large([&[]; 2]));
    };
    if head.method == "POST" {
        match message::check(&body) {
            Ok(checked) => body = body.slice_ref(checked),
            Err(reply) => return refuse(StatusCode::BAD_REQUEST, reply),
        }
    }
    // Without a run of its own choosing, a client could never reach a cap.
    let Via::Token(token) = caller.via else { anyhow::bail!("the caller has no token") };
    let of_token = || FromStr::from_str(&token.to_string()).map_err(anyhow::Error::msg);
    let client = Client {
        run: header_value(&head.headers, "X-Skillwall-Run-Id")?.map_or_else(of_token, Ok)?,
        session: header_value(&head.headers, "X-Skillwall-Session-Id")?,
        skill: header_value(&head.headers, "X-Skillwall-Skill")?,
    };
    let gateway = Gateway { service, caller, client };
    // The token does what a check of the host would: a page that has rebound a name has none.
    let config = StreamableHttpServerConfig::default().disable_allowed_hosts();
    let config = config.with_legacy_session_mode(false).with_json_response(true);
    let server = StreamableHttpService::new(
        move || Ok(gateway.clone()),
        Arc::new(NeverSessionManager::default()),
        config,
    );
    Ok(server.handle(Request::from_parts(head, Body::from(body))).await.into_response())
}
