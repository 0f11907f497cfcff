//! `/metrics`.

use std::sync::Arc;

use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::{MethodRouter, get};

use super::Problem;
use crate::daemon::Services;
use crate::monitoring::metrics::Metrics;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub(super) fn route() -> MethodRouter<Arc<Services>> {
    let metrics = Arc::new(Metrics::default());
    get(async move |State(services): State<Arc<Services>>| {
        let lag = services.engine.pulse().await.ok();
        // A large set takes long enough to hold up the answers that share this thread.
        match tokio::task::spawn_blocking(move || metrics.render(&services, lag)).await {
            Ok(Ok(text)) => {
                let headers =
                    [(header::CONTENT_TYPE, OPEN_METRICS), (header::CACHE_CONTROL, "no-store")];
                (headers, text).into_response()
            }
            _ => Problem::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "unavailable",
                "cannot gather the metrics",
            )
            .into_response(),
        }
    })
}
