//! The server on `--listen`, and its routes that need no token: probes, metrics and the console.

mod client;
mod console;
pub mod metrics;
mod room;
mod tls;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{Request, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::serve::Listener;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service as _, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;

pub(crate) use self::client::{choose_cryptography, client_for};
pub use self::room::Pass;
use self::room::Room;
pub use self::tls::Tls;
use crate::api;
use crate::service::Service;

const MAX_HEAD_BYTES: usize = 64 << 10;
const IDLE_LIMIT: Duration = Duration::from_secs(10);

pub(crate) async fn serve(mut listener: TcpListener, tls: Option<&Tls>, service: Arc<Service>) {
    let routes = Router::new()
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(scrape));
    let routes = TowerToHyperService::new(
        routes
            .with_state(service.clone())
            .merge(console::router())
            .merge(api::router(service, None)),
    );
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(IDLE_LIMIT).max_buf_size(MAX_HEAD_BYTES);
    let mut room = Room::default();
    loop {
        let (stream, _) = Listener::accept(&mut listener).await;
        let _ = stream.set_nodelay(true);
        let (http, routes, tls) = (http.clone(), routes.clone(), tls.map(Tls::acceptor));
        room.admit(async move |pass| {
            let routes = service_fn(move |mut request: Request<Incoming>| {
                request.extensions_mut().insert(pass.clone());
                routes.call(request)
            });
            let Some(tls) = tls else {
                return drop(http.serve_connection(TokioIo::new(stream), routes).await);
            };
            if let Ok(Ok(stream)) = tokio::time::timeout(IDLE_LIMIT, tls.accept(stream)).await {
                drop(http.serve_connection(TokioIo::new(stream), routes).await);
            }
        });
    }
}

async fn ready(State(service): State<Arc<Service>>) -> (StatusCode, String) {
    match service.health().await.fault {
        None => (StatusCode::OK, "ready\n".to_owned()),
        Some(fault) => (StatusCode::SERVICE_UNAVAILABLE, fault + "\n"),
    }
}

async fn scrape(State(service): State<Arc<Service>>) -> Response {
    match metrics::render(&service.measurements()) {
        Ok(text) => ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text).into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n")).into_response(),
    }
}
