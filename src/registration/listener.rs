//! The listener that faces strangers. It logs no request, since queries hold codes.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::{ConnectInfo, Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::response::Response;
use tokio::net::TcpListener;

use super::denial::Denial;
use super::limits::{Seats, Source, is_proxy};
use super::parameters::Parameters;
use super::{CALLBACK, METADATA, REGISTER, Registrar, confirmation, identity, metadata, provider};
use crate::api::serve::{Limits, serve_tcp};
use crate::config::Registration;
use crate::sockets::Budget;

const HEADER_TIMEOUT: Duration = Duration::from_secs(10);
/// For a whole connection, which carries one request: room for step 4, and none for a slow reader.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(60);
/// More than the default burst, so that a client meets the 429 before it meets a closed socket.
const MAX_CONNECTIONS_PER_SOURCE: usize = 100;
/// The confirmation form holds two URLs and two tokens.
const MAX_FORM_BYTES: usize = 32 << 10;

pub(super) async fn serve(listener: TcpListener, registrar: Arc<Registrar>) {
    let (services, seats) = (&registrar.services, Seats::default());
    let connections = Budget::current().serving;
    let limits =
        Limits { header_timeout: HEADER_TIMEOUT, lifetime: Some(CONNECTION_TIMEOUT), connections };
    let admit = |from: IpAddr| {
        let limit = if is_proxy(from, &identity(&services.config()).trusted_proxies) {
            connections
        } else {
            MAX_CONNECTIONS_PER_SOURCE.min(connections / 2)
        };
        seats.take(Source::of(from), limit)
    };
    let tls = || identity(&services.config()).tls.clone();
    let router = Router::new().fallback(answer).with_state(registrar.clone());
    serve_tcp(listener, router, tls, admit, limits, services).await;
}

async fn answer(
    State(registrar): State<Arc<Registrar>>,
    ConnectInfo(from): ConnectInfo<SocketAddr>,
    request: Request,
) -> Response {
    let (request, body) = request.into_parts();
    let accept = request.headers.get(header::ACCEPT).and_then(|accept| accept.to_str().ok());
    let from_a_browser = accept.is_some_and(|accept| accept.starts_with("text/html"));
    let answer = route(&registrar, from.ip(), &request, body).await;
    let mut response = answer.unwrap_or_else(|denial| denial.respond(from_a_browser));
    for (name, value) in [
        (header::CACHE_CONTROL, "no-store"),
        (header::CONNECTION, "close"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        // The confirmation page's own address holds the connect code.
        (header::REFERRER_POLICY, "no-referrer"),
    ] {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}

/// Goes by the last segment, so that it does not matter whether a proxy strips the path of
/// `public_url`, and an earlier `public_url` keeps answering.
async fn route(
    registrar: &Arc<Registrar>,
    from: IpAddr,
    request: &Parts,
    body: Body,
) -> Result<Response, Denial> {
    let context = registrar.services.context();
    let (identity, settings) = (identity(&context.config), context.config.registration.as_ref());
    let source = Source::of_request(from, &request.headers, &identity.trusted_proxies);
    let page = request.uri.path().rsplit('/').next().unwrap_or_default();
    let (rates, allowance) = if [REGISTER, CALLBACK].contains(&page) {
        let bursts = |settings: &Registration| (settings.burst, Some(settings.burst_overall));
        (&registrar.register_rates, settings.map_or_else(|| bursts(&Default::default()), bursts))
    } else {
        // An overall limit here would let strangers starve our peers of metadata.
        (&registrar.metadata_rates, (identity.burst, None))
    };
    rates
        .admit(source, allowance, context.clock.millis())
        .map_err(|wait| Denial::too_many("requests").retry_after(wait))?;
    let allow = match (page, &request.method, settings) {
        (METADATA, &Method::GET | &Method::HEAD, _) => return metadata::answer(registrar, request),
        (CALLBACK, &Method::GET, _) => {
            return registrar.callback(&Parameters::of_query(request)?).await;
        }
        (REGISTER, method @ (&Method::GET | &Method::POST), Some(settings)) => {
            let desk = provider::Desk { registrar, context: &context, settings };
            return match *method {
                Method::GET => desk.answer(request, source).await,
                _ => confirmation::decide(&desk, request, &read_form(body).await?).await,
            };
        }
        (METADATA, ..) => "GET, HEAD",
        (CALLBACK, ..) => "GET",
        (REGISTER, _, Some(_)) => "GET, POST",
        _ => return Err(Denial::new(StatusCode::NOT_FOUND, "not_found", "no such page")),
    };
    let denial = Denial::new(StatusCode::METHOD_NOT_ALLOWED, "invalid_request", "use GET");
    let mut response = denial.respond(false);
    response.headers_mut().insert(header::ALLOW, HeaderValue::from_static(allow));
    Ok(response)
}

async fn read_form(body: Body) -> Result<Parameters, Denial> {
    match tokio::time::timeout(HEADER_TIMEOUT, axum::body::to_bytes(body, MAX_FORM_BYTES)).await {
        Ok(Ok(form)) => Parameters::parse(&form),
        _ => Err(Denial::bad_request("the form is too large, or came too slowly")),
    }
}
