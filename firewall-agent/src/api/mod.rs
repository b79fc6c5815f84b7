//! The management API. HTTP serves it to the holders of tokens, and the control socket to root, so
//! a command and its route are the same code.

mod error;
mod gate;
mod input;
pub mod openapi;
mod route;
pub mod routes;

use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result};
use axum::Router;
use axum::body::Body;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, Request};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, any, get, on};
use hyper::service::Service as _;
use hyper_util::service::TowerToHyperService;

pub use self::error::Failure;
use self::gate::Gate;
pub use self::gate::header_value;
pub use self::input::{MAX_BODY_BYTES, MAX_PAGE};
use self::route::{Access, Call, Route};
use crate::http::Pass;
use crate::mcp;
use crate::refusal::{Kind, Refusal, require};
use crate::service::{Caller, Service};

pub const ONLY_ROOT: &str =
    "only root may do this; the launch group may use `run`, `status`, `mcp` and `hook`";
pub const WORKSPACE: &str = "/api/workspace/firewall";

/// `root` is the caller at the control socket. Without one, each request needs a token.
pub fn router(service: Arc<Service>, root: Option<Caller>) -> Router {
    let gate = Arc::new(Gate::new(service, root));
    let mut router = Router::new().route("/api/openapi.json", get(describe));
    for route in routes::all().iter().filter(|it| it.access != Access::Root || root.is_some()) {
        let (gate, Ok(method)) = (gate.clone(), MethodFilter::try_from(route.method.clone()))
        else {
            continue;
        };
        let handler = async move |id: Result<Option<Path<String>>, PathRejection>,
                                  request: Request| {
            let id = id.map(|id| id.map(|it| it.0).unwrap_or_default());
            answer(&gate, route, id.ok(), request)
                .await
                .unwrap_or_else(|error| error::response(&error))
        };
        router = router.route(&route.path, on(method, handler));
    }
    if root.is_none() {
        let handler = async move |request| {
            relay(&gate, request).await.unwrap_or_else(|error| error::response(&error))
        };
        router = router.route(mcp::web::PATH, any(handler));
    }
    let refuse =
        |status, code, message| async move || Failure::new(code, message).with_status(status);
    router
        .fallback(refuse(
            StatusCode::NOT_FOUND,
            "not_found",
            "there is no such route; /api/openapi.json lists them",
        ))
        .method_not_allowed_fallback(refuse(
            StatusCode::METHOD_NOT_ALLOWED,
            "method_not_allowed",
            "the route does not take this method",
        ))
}

async fn describe() -> Response {
    static TEXT: OnceLock<String> = OnceLock::new();
    let text = TEXT.get_or_init(|| openapi::document().to_string());
    ([(header::CONTENT_TYPE, route::JSON)], text.as_str()).into_response()
}

async fn answer(
    gate: &Gate,
    route: &'static Route,
    id: Option<String>,
    request: Request,
) -> Result<Response> {
    let (head, body) = request.into_parts();
    let known = gate.check_token(route.access, &head.headers)?;
    head.extensions.get::<Pass>().filter(|_| known.is_some()).inspect(|it| it.grant());
    let is_let_in = route.is_for_each_call || known.is_none_or(|it| it.uid == 0);
    require!(Forbidden, is_let_in, "{ONLY_ROOT}");
    let id = id.ok_or_else(|| Kind::Invalid.says("the path is not UTF-8"))?;
    let body = input::read_body(body).await?;
    let caller = match known {
        Some(caller) => caller,
        None => gate.check_signature(&id, &head.headers, body.clone()).await?,
    };
    let (paging, input) = input::split(route, head.uri.query().unwrap_or_default(), body)?;
    let approval = header_value(&head.headers, "X-Skillwall-Approval")?;
    let work =
        (route.handle)(Call { service: gate.service.clone(), caller, id, paging, approval }, input);
    let body = if route.is_for_each_call {
        work.await
    } else {
        let turn = gate.take_turn(caller).await?;
        // In a task of its own: a client that hangs up must not stop a change halfway.
        tokio::spawn(async move { (work.await, turn) }).await?.0
    };
    let headers = [
        (header::CONTENT_TYPE, route.media_type),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    Ok((route.status, headers, body?).into_response())
}

async fn relay(gate: &Gate, request: Request) -> Result<Response> {
    let (head, body) = request.into_parts();
    let caller =
        gate.check_token(Access::Gateway, &head.headers)?.context("the caller is unknown")?;
    head.extensions.get::<Pass>().inspect(|it| it.grant());
    let body = match input::read_body(body).await {
        Err(error)
            if error.downcast_ref().is_some_and(|it: &Refusal| it.kind == Kind::TooLarge) =>
        {
            None
        }
        read => Some(read?),
    };
    mcp::web::answer(gate.service.clone(), caller, head, body).await
}

/// One request from the control socket. Returns the status and the body.
pub(crate) async fn call(
    service: Arc<Service>,
    root: Caller,
    method: &str,
    target: &str,
    body: String,
) -> Result<(u16, String)> {
    let request = Request::builder().method(method).uri(target).body(Body::from(body))?;
    let response = TowerToHyperService::new(router(service, Some(root))).call(request).await?;
    let status = response.status().as_u16();
    let body = axum::body::to_bytes(response.into_body(), usize::MAX).await?;
    Ok((status, String::from_utf8(body.into())?))
}
