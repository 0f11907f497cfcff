//! The front channel: the page on which someone who holds the approval token admits a consumer.
//! It is the only operator action over TCP.

use aws_lc_rs::hmac;
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::json;
use url::Url;

use super::denial::Denial;
use super::pages::{self, Confirm};
use super::parameters::Parameters;
use super::provider::Desk;
use super::{REGISTER, identity, ledger};
use crate::signing::random_token;
use crate::text::Quoted;
use crate::tracked::Tracked;
use crate::trust::registration::{CodeHash, listed_redirect};
use crate::trust::{Digest, Secret};

/// Answers a connect that has a `redirect_url`, once the consumer is verified.
pub(super) fn front_channel(
    desk: &Desk<'_>,
    request: &Parts,
    (tracked, code): (&Tracked, CodeHash),
    redirect: &str,
) -> Result<Response, Denial> {
    let target = redirect_target(desk, tracked, redirect)?;
    if tracked.peer.approved {
        return Ok(send_back(desk, target));
    }
    if desk.settings.approval_token.is_none() {
        let text =
            "The service is registered, and waits for the provider's operator to approve it.";
        return Ok(pages::notice(StatusCode::ACCEPTED, "Approval is pending", text));
    }
    let nonce = match nonce(desk, request) {
        Some(nonce) => nonce.to_owned(),
        None => random_token(32).map_err(|_| Denial::unavailable("no randomness"))?,
    };
    let seal = seal(desk, &nonce, (tracked, code), redirect);
    let mut page = Confirm::of(desk.own_id(), tracked, redirect, &seal).respond(StatusCode::OK);
    let (name, secure) = cookie(desk);
    let cookie = format!("{name}={nonce}; Path=/; HttpOnly; SameSite=Lax{secure}");
    let cookie = HeaderValue::try_from(cookie).map_err(Denial::unavailable)?;
    page.headers_mut().insert(header::SET_COOKIE, cookie);
    Ok(page)
}

/// Takes the form of that page.
pub(super) async fn decide(
    desk: &Desk<'_>,
    request: &Parts,
    form: &Parameters,
) -> Result<Response, Denial> {
    let stale = || {
        let description = "this form is out of date, or not from this browser; open the link again";
        Denial::new(StatusCode::FORBIDDEN, "invalid_form", description)
    };
    let token = desk.settings.approval_token.as_ref().ok_or_else(stale)?;
    let (nonce, offered) = nonce(desk, request).zip(form.get("csrf")).ok_or_else(stale)?;
    let (id, redirect) = (form.require("client_id")?.to_owned(), form.require("redirect_url")?);
    let approves = match form.require("decision")? {
        "approve" => true,
        "reject" => false,
        _ => return Err(Denial::bad_request("decision must be approve or reject")),
    };
    let (tracked, code) =
        desk.commit(move |roster| ledger::consumer(roster, &id).ok_or_else(stale)).await?;
    if !Secret::new(seal(desk, nonce, (&tracked, code), redirect)).matches(offered.as_bytes()) {
        return Err(stale());
    }
    let target = redirect_target(desk, &tracked, redirect)?;
    if !token.matches(form.get("token").unwrap_or_default().trim().as_bytes()) {
        tracing::warn!("a wrong approval token was offered for {}", Quoted(&tracked.peer.id));
        let page = Confirm::of(desk.own_id(), &tracked, redirect, offered);
        return Ok(Confirm { wrong_token: true, ..page }.respond(StatusCode::FORBIDDEN));
    }
    let (id, shown) = (tracked.peer.id.clone(), appearance(&tracked, code));
    desk.commit(move |roster| {
        ledger::consumer(roster, &id)
            .filter(|(tracked, code)| appearance(tracked, *code) == shown)
            .ok_or_else(stale)?;
        if approves {
            ledger::approve(roster, &id).map(drop).map_err(|_| stale())
        } else {
            ledger::reject(roster, &id).map(drop).map_err(|_| stale())
        }
    })
    .await?;
    let decision = if approves { "approved" } else { "rejected" };
    tracing::info!("{} was {decision} on the confirmation page", Quoted(&tracked.peer.id));
    Ok(if approves {
        send_back(desk, target)
    } else {
        pages::notice(StatusCode::OK, "Rejected", "The registration has been dropped.")
    })
}

fn redirect_target(desk: &Desk<'_>, tracked: &Tracked, redirect: &str) -> Result<Url, Denial> {
    let document = tracked.valid_document(desk.context.clock.millis());
    let listed = document.and_then(|document| listed_redirect(document, redirect));
    listed.ok_or_else(Denial::unlisted_redirect)
}

fn send_back(desk: &Desk<'_>, mut target: Url) -> Response {
    target.query_pairs_mut().append_pair("connect", "ok").append_pair("iss", desk.own_id());
    (StatusCode::FOUND, [(header::LOCATION, target.as_str())]).into_response()
}

/// Ties a form to one browser and to what it showed, so that nothing else can be approved with it.
fn seal(
    desk: &Desk<'_>,
    nonce: &str,
    (tracked, code): (&Tracked, CodeHash),
    redirect: &str,
) -> String {
    let key = hmac::Key::new(hmac::HMAC_SHA256, desk.registrar.form_key.expose());
    let sealed = json!([nonce, appearance(tracked, code), redirect]).to_string();
    Digest::of(hmac::sign(&key, sealed.as_bytes()).as_ref()).to_string()
}

/// Changes with all that the page shows, but not with a renewal.
fn appearance(tracked: &Tracked, code: CodeHash) -> Digest {
    Digest::of_json(&(tracked.substance(), code))
}

/// The cookie's name and last attribute. The prefix keeps sibling hosts from setting it.
fn cookie(desk: &Desk<'_>) -> (&'static str, &'static str) {
    if identity(&desk.context.config).url_of(REGISTER).starts_with("https:") {
        ("__Host-metafresh", "; Secure")
    } else {
        ("metafresh", "")
    }
}

fn nonce<'a>(desk: &Desk<'_>, request: &'a Parts) -> Option<&'a str> {
    let lines = request.headers.get_all(header::COOKIE).iter();
    lines
        .flat_map(|line| line.as_bytes().split(|byte| *byte == b';'))
        .filter_map(|pair| str::from_utf8(pair).ok()?.trim().split_once('='))
        .find_map(|(name, value)| (name == cookie(desk).0 && !value.is_empty()).then_some(value))
}
