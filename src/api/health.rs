//! `/healthz` and `/readyz`.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get};

use crate::daemon::Services;
use crate::tracked::Tracked;
use crate::view::Fault;

pub(super) async fn alive(State(services): State<Arc<Services>>) -> Response {
    let disk_fault = services.view.faults().into_iter().find_map(|(fault, _)| match fault {
        Fault::Store => Some("the state cannot be written"),
        Fault::Snapshot => Some("the trusted set cannot be published"),
        _ => None,
    });
    verdict(services.engine.pulse().await.err().or(disk_fault))
}

/// Once ready, always ready: a peer added later must not take the daemon out of service.
pub(super) fn readiness() -> MethodRouter<Arc<Services>> {
    let ready = Arc::new(AtomicBool::new(false));
    get(async move |State(services): State<Arc<Services>>| {
        let untried = |tracked: &Tracked| {
            tracked.document().is_none() && tracked.progress().last_error.is_none()
        };
        let (context, all_tried) =
            (services.context(), || services.view.page(None, 1, untried).is_empty());
        if ready.load(Ordering::Relaxed)
            || context.resolver.is_settled_and(&context.config, all_tried)
        {
            ready.store(true, Ordering::Relaxed);
            return verdict(None);
        }
        verdict(Some("some peers have not been tried yet"))
    })
}

fn verdict(fault: Option<&str>) -> Response {
    let status = if fault.is_some() { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::OK };
    (status, [(header::CACHE_CONTROL, "no-store")], format!("{}\n", fault.unwrap_or("ok")))
        .into_response()
}
