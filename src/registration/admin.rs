//! What registration's commands ask of the daemon, over the admin socket.

use std::sync::Arc;

use axum::extract::State;
use axum::routing::post;
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

pub(crate) use super::consumer::{Connect, Connected};
pub(crate) use super::keyring::Rotation;
pub(crate) use super::link::Stage;
use super::{Registrar, identity, ledger};
use crate::api::Problem;
use crate::api::admin::About;
use crate::daemon::Services;
use crate::refresh::Refusal;
use crate::status::Status;

#[derive(Deserialize, Serialize)]
pub(crate) struct Rotate {
    pub now: bool,
}

type Answer<T> = Result<Json<T>, Problem>;
type Publishing = State<Option<Arc<Registrar>>>;

pub(crate) fn routes(services: &Arc<Services>, registrar: Option<Arc<Registrar>>) -> Router {
    let decisions = Router::new().route("/approve", post(approve)).route("/reject", post(reject));
    Router::new()
        .route("/connect", post(connect))
        .route("/rotate-key", post(rotate_key))
        .route("/public-key", post(public_key))
        .with_state(registrar)
        .merge(decisions.with_state(services.clone()))
}

async fn approve(
    State(services): State<Arc<Services>>,
    Json(about): Json<About>,
) -> Answer<Status> {
    let tracked =
        services.engine.change(move |roster| ledger::approve(roster, &about.peer)).await?;
    Ok(Json(Status::of(&tracked, services.clock.now())))
}

async fn reject(State(services): State<Arc<Services>>, Json(about): Json<About>) -> Answer<String> {
    Ok(Json(services.engine.change(move |roster| ledger::reject(roster, &about.peer)).await?))
}

async fn connect(registrar: Publishing, Json(order): Json<Connect>) -> Answer<Connected> {
    let registrar = required(registrar)?;
    to_the_end(&registrar.services.clone(), async move { registrar.connect(order).await }).await
}

async fn rotate_key(registrar: Publishing, Json(order): Json<Rotate>) -> Answer<Rotation> {
    let registrar = required(registrar)?;
    let (config, now) = (registrar.services.config(), registrar.services.clock.now());
    let identity = identity(&config);
    let wait = if order.now { 0 } else { identity.announce_for.0.as_secs() as i64 };
    let alg = identity.alg;
    to_the_end(&registrar.services.clone(), async move {
        let rotation = registrar.rekey(move |keys| keys.rotate(alg, now + wait, now)).await?;
        let from = crate::text::date(rotation.signs_from.unwrap_or(now));
        tracing::info!("key {} signs our metadata from {from}", rotation.kid);
        Ok(rotation)
    })
    .await
}

async fn public_key(registrar: Publishing) -> Answer<Value> {
    Ok(Json(json!({ "keys": required(registrar)?.keyring().public_keys() })))
}

fn required(State(registrar): Publishing) -> Result<Arc<Registrar>, Refusal> {
    let advice = "this daemon publishes no metadata; it needs [identity] with id and listen";
    registrar.ok_or_else(|| Refusal::Invalid(advice.to_owned()))
}

/// In a task, so that a command that is interrupted cannot lose a secret or a key halfway.
async fn to_the_end<T: Send + 'static>(
    services: &Services,
    work: impl Future<Output = anyhow::Result<T>> + Send + 'static,
) -> Answer<T> {
    let task = services.tasks.spawn(services.stop.clone().run_until_cancelled_owned(work));
    let result = task.await.ok().flatten().ok_or(Refusal::Stopping)?;
    Ok(Json(result.map_err(|error| Refusal::Invalid(format!("{error:#}")))?))
}
