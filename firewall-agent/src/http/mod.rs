//! The routes that need no token: liveness, readiness and metrics.

pub mod metrics;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::serve::Listener;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use crate::service::Service;

/// Anyone on the host can connect, and must not use up the descriptors that launches need.
const MAX_CONNECTIONS: usize = 128;
const IDLE_LIMIT: Duration = Duration::from_secs(10);

pub async fn serve(mut listener: TcpListener, service: Arc<Service>) {
    let routes = Router::new()
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(scrape));
    let routes = TowerToHyperService::new(routes.with_state(service));
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(IDLE_LIMIT);
    let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(place) = room.clone().acquire_owned().await {
        let (stream, _) = Listener::accept(&mut listener).await;
        let connection = http.serve_connection(TokioIo::new(stream), routes.clone());
        tokio::spawn(async move { drop((connection.await, place)) });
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
