//! The forms that answers take: JSON with an ETag, or a problem.

use axum::Json;
use axum::body::Body;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};

use crate::refresh::Refusal;
use crate::tracked::Tracked;
use crate::trust::{Digest, UnixTime, json};

/// An error answer: `{"code", "message"}`.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Problem {
    #[serde(skip)]
    status: StatusCode,
    pub code: String,
    pub message: String,
}

impl Problem {
    pub fn new(status: StatusCode, code: &str, message: impl Into<String>) -> Self {
        Self { status, code: code.to_owned(), message: message.into() }
    }

    pub(super) fn not_trusted(tracked: &Tracked, now: UnixTime) -> Self {
        let message = format!("{} is {}", tracked.peer.name, tracked.state(now));
        Self::new(StatusCode::NOT_FOUND, "not_trusted", message)
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        let (status, code) = match refusal {
            Refusal::UnknownPeer(_) => (StatusCode::NOT_FOUND, "unknown_peer"),
            Refusal::Invalid(_) => (StatusCode::BAD_REQUEST, "bad_request"),
            Refusal::Store(_) | Refusal::Stopping => {
                (StatusCode::SERVICE_UNAVAILABLE, "unavailable")
            }
        };
        Self::new(status, code, refusal.to_string())
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let headers =
            [(header::CACHE_CONTROL, "no-store"), (header::X_CONTENT_TYPE_OPTIONS, "nosniff")];
        (self.status, headers, Json(self)).into_response()
    }
}

pub(super) fn json(request: &HeaderMap, value: &impl Serialize) -> Response {
    let json = String::from(Box::<str>::from(json::to_raw(value)));
    tagged(request, Digest::of(json.as_bytes()), || json.into())
}

pub(crate) fn tagged(request: &HeaderMap, digest: Digest, body: impl FnOnce() -> Body) -> Response {
    with_etag(request, etag(digest), body)
}

pub(super) fn etag(digest: Digest) -> HeaderValue {
    HeaderValue::try_from(format!("\"{digest}\"")).expect("base64url is fit for a header")
}

/// Caches must ask each time, since trust can end at any moment. The ETag makes asking cheap.
pub(super) fn with_etag(
    request: &HeaderMap,
    etag: HeaderValue,
    body: impl FnOnce() -> Body,
) -> Response {
    let offered =
        request.get_all(header::IF_NONE_MATCH).iter().filter_map(|line| line.to_str().ok());
    let held = offered
        .flat_map(|line| line.split(','))
        .map(|tag| tag.trim().trim_start_matches("W/"))
        .any(|tag| etag == tag || tag == "*");
    let headers = [
        (header::ETAG, etag),
        (header::CACHE_CONTROL, const { HeaderValue::from_static("no-cache") }),
        (header::CONTENT_TYPE, const { HeaderValue::from_static("application/json") }),
        (header::X_CONTENT_TYPE_OPTIONS, const { HeaderValue::from_static("nosniff") }),
    ];
    if held {
        (StatusCode::NOT_MODIFIED, headers).into_response()
    } else {
        (headers, body()).into_response()
    }
}
