//! The demo's peers. Each moves on by the requests it has had, so a slow machine misses no step.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use axum::Router;
use axum::http::StatusCode;
use axum::routing::{MethodRouter, get};
use serde_json::{Value, json};

use crate::clock::Clock;
use crate::history::Happening::{self, *};
use crate::signing::{Signer, SigningError};
use crate::trust::Algorithm;

pub(super) const STEADY: &str = "steady";
const HOUR: i64 = 3_600;
const DAY: i64 = 24 * HOUR;

pub(super) struct Part {
    pub name: &'static str,
    pub about: &'static str,
    /// What the daemon must have reported before the story is over.
    pub shows: &'static [Happening],
}

pub(super) const CAST: &[Part] = &[
    Part {
        name: STEADY,
        about: "signs documents that last 10 s, and renews them",
        shows: &[Trusted],
    },
    Part {
        name: "rotating",
        about: "announces a new key, signs with it, and retires the old one",
        shows: &[KeysChanged, KeysChanged],
    },
    Part { name: "moving", about: "announces a new metadata_url", shows: &[Relocated] },
    Part { name: "flaky", about: "an OpenID provider with outages", shows: &[Failing, Recovered] },
    Part { name: "abandoned", about: "stops signing new documents", shows: &[Trusted, Expired] },
    Part {
        name: "neglected",
        about: "was last signed 13 days ago, and has hours left",
        shows: &[Trusted],
    },
    Part { name: "impostor", about: "signs with a key that nobody configured", shows: &[Failing] },
    Part {
        name: "partner",
        about: "signs documents that last a month, and edits its scopes",
        shows: &[MetadataChanged],
    },
];

/// Writes the peers' key files into `folder`. Returns their server and their configuration.
pub(super) fn stage(origin: &str, folder: &Path) -> anyhow::Result<(Router, String)> {
    let keys: Vec<Signer> =
        (0..4).map(|_| Signer::generate(Algorithm::Es256)).collect::<Result<_, _>>()?;
    std::fs::write(
        folder.join("peers.jwks"),
        json!({ "keys": [keys[0].public_jwk()] }).to_string(),
    )?;
    let troupe =
        Arc::new(Troupe { origin: origin.to_owned(), keys, opened: Clock::system().now() });
    let signed = |name: &'static str, script: fn(&Troupe, usize) -> Scene| {
        let troupe = troupe.clone();
        counted(move |request| {
            troupe
                .sign(name, script(&troupe, request))
                .map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
        })
    };
    let discovery = json!({
        "issuer": format!("{origin}/flaky"),
        "authorization_endpoint": format!("{origin}/flaky/authorize"),
        "jwks_uri": format!("{origin}/flaky/keys"),
        "token_endpoint": format!("{origin}/flaky/token"),
        "response_types_supported": ["code"],
        "subject_types_supported": ["public"],
        "id_token_signing_alg_values_supported": ["RS256"],
    });
    let provider_keys = json!({ "keys": [Signer::generate(Algorithm::Rs256)?.public_jwk()] });
    let router = Router::new()
        .route("/steady", signed(STEADY, |_, _| Scene::default()))
        .route("/rotating", signed("rotating", |_, request| rotation(request)))
        .route(
            "/moving",
            signed("moving", |troupe, request| match request {
                0 => Scene::default(),
                _ => Scene {
                    extra: json!({ "metadata_url": format!("{}/moved", troupe.origin) }),
                    ..Scene::default()
                },
            }),
        )
        .route(
            "/moved",
            signed("moving", |troupe, _| Scene {
                extra: json!({ "metadata_url": format!("{}/moved", troupe.origin) }),
                ..Scene::default()
            }),
        )
        .route(
            "/abandoned",
            signed("abandoned", |troupe, _| Scene {
                issued: Some(troupe.opened),
                lifetime: 12,
                ..Scene::default()
            }),
        )
        .route(
            "/neglected",
            signed("neglected", |troupe, _| Scene {
                issued: Some(troupe.opened - 13 * DAY - 18 * HOUR),
                lifetime: 14 * DAY,
                ..Scene::default()
            }),
        )
        .route(
            "/impostor",
            signed("impostor", |_, _| Scene { signer: 3, listed: vec![3], ..Scene::default() }),
        )
        .route(
            "/partner",
            signed("partner", |troupe, request| {
                let scopes = if request < 2 {
                    json!(["openid", "email"])
                } else {
                    json!(["openid", "email", "groups"])
                };
                Scene {
                    issued: Some(troupe.opened - 3 * HOUR),
                    lifetime: 30 * DAY,
                    extra: json!({ "scopes_supported": scopes }),
                    ..Scene::default()
                }
            }),
        )
        .route("/flaky/keys", counted(move |_| Ok(provider_keys.to_string())))
        .route(
            "/flaky/.well-known/openid-configuration",
            counted(move |request| match request % 12 {
                2..=3 => Err(StatusCode::SERVICE_UNAVAILABLE),
                _ => Ok(discovery.to_string()),
            }),
        );
    let entry = |Part { name, .. }: &Part| {
        let how = match *name {
            "flaky" => "max_interval = \"3s\"\nmax_stale = \"1h\"".to_owned(),
            STEADY | "neglected" => {
                format!("metadata_url = \"{origin}/{name}\"\nkey_file = \"peers.jwks\"")
            }
            _ => format!(
                "metadata_url = \"{origin}/{name}\"\nkey_file = \"peers.jwks\"\nmax_interval = \"3s\""
            ),
        };
        format!("\n[[peer]]\nid = \"{origin}/{name}\"\nname = \"{name}\"\n{how}\n")
    };
    Ok((router, CAST.iter().map(entry).collect()))
}

struct Troupe {
    origin: String,
    keys: Vec<Signer>,
    opened: i64,
}

/// One document. Keys are positions in the troupe's list.
struct Scene {
    signer: usize,
    listed: Vec<usize>,
    issued: Option<i64>,
    lifetime: i64,
    extra: Value,
}

impl Default for Scene {
    fn default() -> Self {
        Self { signer: 0, listed: vec![0], issued: None, lifetime: 10, extra: json!({}) }
    }
}

impl Troupe {
    fn sign(&self, name: &str, scene: Scene) -> Result<String, SigningError> {
        let issued = scene.issued.unwrap_or_else(|| Clock::system().now());
        let mut claims = scene.extra;
        claims["iss"] = format!("{}/{name}", self.origin).into();
        (claims["iat"], claims["exp"]) = (issued.into(), (issued + scene.lifetime).into());
        claims["jwks"] = json!({ "keys": scene.listed.iter().map(|key| self.keys[*key].public_jwk()).collect::<Vec<_>>() });
        self.keys[scene.signer].sign("JWT", &claims)
    }
}

/// Goes round three keys, with a rest after each handover.
fn rotation(request: usize) -> Scene {
    let (old, new) = (request / 20 % 3, (request / 20 + 1) % 3);
    let (signer, listed) = match request % 20 {
        0 => (old, vec![old]),
        1 => (old, vec![old, new]),
        2 => (new, vec![old, new]),
        _ => (new, vec![new]),
    };
    Scene { signer, listed, lifetime: 1_800, ..Scene::default() }
}

fn counted(
    answer: impl Fn(usize) -> Result<String, StatusCode> + Send + Sync + 'static,
) -> MethodRouter {
    let script = Arc::new((answer, AtomicUsize::new(0)));
    get(move || std::future::ready(script.0(script.1.fetch_add(1, Ordering::Relaxed))))
}
