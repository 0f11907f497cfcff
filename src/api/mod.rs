//! The read API on TCP, and the admin API on a Unix socket. Nothing on TCP changes any trust.

pub(crate) mod admin;
mod answer;
mod events;
mod health;
mod metrics;
mod mirror;
mod openapi;
mod page;
mod peers;
pub(crate) mod serve;
mod served_keys;
mod token;
mod trusted;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::http::StatusCode;
use axum::routing::get;

pub(crate) use answer::{Problem, tagged};

use crate::daemon::Services;

/// Also how long a kept-alive connection may be idle.
const HEADER_TIMEOUT: Duration = Duration::from_secs(65);

pub(crate) async fn serve_api(listener: tokio::net::TcpListener, services: Arc<Services>) {
    let limits = serve::Limits {
        header_timeout: HEADER_TIMEOUT,
        lifetime: None,
        connections: crate::sockets::Budget::current().serving,
    };
    let tls = || services.config().api.tls.clone();
    let bound = listener.local_addr().unwrap_or(services.config().api.listen);
    serve::serve_tcp(listener, router(&services, bound), tls, Some, limits, &services).await;
}

fn router(services: &Arc<Services>, bound: SocketAddr) -> Router {
    Router::new()
        .route("/", get(page::index))
        .route("/page/{file}", get(page::file))
        .route("/page/overview.json", get(page::overview))
        .route("/page/peer.json", get(page::peer))
        .route("/metrics", metrics::route())
        .route("/v1/trusted", get(trusted::all))
        .route("/v1/trusted/{peer}", get(trusted::one))
        .route("/v1/peers", get(peers::all))
        .route("/v1/peers/{peer}", get(peers::one))
        .merge(mirror::routes(services, bound))
        .route("/v1/events", events::route())
        .route("/v1/openapi.json", get(openapi::description))
        .fallback(async || Problem::new(StatusCode::NOT_FOUND, "not_found", "no such route"))
        .layer(axum::middleware::from_fn_with_state(services.clone(), token::require))
        // Probes seldom can send a token, and these tell no more than that the daemon works.
        .route("/healthz", get(health::alive))
        .route("/readyz", health::readiness())
        .with_state(services.clone())
}
