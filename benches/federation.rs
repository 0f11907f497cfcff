//! Brings a three-level federation on loopback to full trust with the real binary, then runs a
//! round in which nothing has changed: `cargo bench --bench federation [-- MEMBERS]`.
//!
//! The anchor has 100 intermediates, which share the members. Every entity has its own ES256 key,
//! and all are served over TLS from one origin, with statements that were signed beforehand.

#[path = "../tests/support/mod.rs"]
mod support;

use std::collections::HashMap;
use std::process::Stdio;
use std::sync::Arc;
use std::time::{Duration, Instant};

use metafresh::Clock;
use metafresh::signing::Signer;
use serde_json::{Value, json};
use support::{Certificates, Home, Page, Site, key, key_set};

const INTERMEDIATES: usize = 100;

/// What the site serves, by path and by the `sub` in the query.
#[derive(Default)]
struct Federation(HashMap<(String, String), String>);

struct Entity {
    path: String,
    id: String,
    key: Signer,
}

/// What one `run --once` used.
struct Cost {
    time: Duration,
    cpu: Duration,
    peak_kib: u64,
}

fn main() {
    let members = std::env::args().find_map(|arg| arg.parse().ok()).unwrap_or(10_000);
    let (home, certificates) = (Home::new(), Certificates::new());
    let site = Site::with_tls(&certificates);
    let anchor = Entity::new(&site, "anchor");
    let federation = Arc::new(Federation::under(&anchor, &site, members));
    site.serve(
        "*",
        Page::script(move |seen| {
            let subject =
                url::form_urlencoded::parse(seen.query.as_bytes()).next().unwrap_or_default().1;
            federation
                .0
                .get(&(seen.path.clone(), subject.into()))
                .map_or(Page::status(404), Page::ok)
        }),
    );
    home.write("ca.pem", &certificates.ca);
    home.write("anchor.jwks", key_set(&[&anchor.key]).to_string());
    home.configure(&format!(
        "[http]\nca_file = 'ca.pem'\n[[federation]]\nanchor = '{}'\nkey_file = 'anchor.jwks'\ndiscover = true\n",
        anchor.id
    ));

    let entities = members + INTERMEDIATES;
    println!("{members} members under {INTERMEDIATES} intermediates\n");
    println!(
        "| Round | Time | Requests | Per entity | CPU | Peak memory |\n|---|---|---|---|---|---|"
    );
    for round in ["From empty state", "Restarted, nothing changed"] {
        let before = site.hits("*");
        let Cost { time, cpu, peak_kib } = run_once(&home);
        let requests = site.hits("*") - before;
        assert_eq!(home.published().len(), entities, "not every member is trusted");
        let (each, mib) = (requests as f64 / entities as f64, peak_kib / 1024);
        println!("| {round} | {time:.1?} | {requests} | {each:.2} | {cpu:.1?} | {mib} MiB |");
    }
}

/// Samples `/proc` until the daemon has ended. Its CPU time is still there before it is reaped.
fn run_once(home: &Home) -> Cost {
    let started = Instant::now();
    let mut daemon = home.command(&["run", "--once"]).stdout(Stdio::null()).spawn().unwrap();
    let read = |file| std::fs::read_to_string(format!("/proc/{}/{file}", daemon.id())).unwrap();
    let mut peak_kib = 0;
    let ticks: u64 = loop {
        let (status, stat) = (read("status"), read("stat"));
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
        peak_kib = peak.map_or(peak_kib, |kib| kib.trim().parse().unwrap());
        let fields: Vec<&str> = stat.rsplit_once(") ").unwrap().1.split(' ').collect();
        if fields[0] == "Z" {
            break fields[11..13].iter().map(|ticks| ticks.parse::<u64>().unwrap()).sum();
        }
        std::thread::sleep(Duration::from_millis(10));
    };
    assert!(daemon.wait().unwrap().success());
    // Linux reports CPU time in hundredths of a second.
    Cost { time: started.elapsed(), cpu: Duration::from_millis(ticks * 10), peak_kib }
}

impl Federation {
    fn under(anchor: &Entity, site: &Site, members: usize) -> Self {
        let mut federation = Self::default();
        let policy = |parameter: &str, operators: Value| json!({ "metadata_policy": { "openid_provider": { parameter: operators } } });
        let intermediates: Vec<Entity> =
            (0..INTERMEDIATES).map(|n| Entity::new(site, &format!("intermediate-{n}"))).collect();
        for (first, intermediate) in intermediates.iter().enumerate() {
            let numbers = (first..members).step_by(INTERMEDIATES);
            let providers: Vec<Entity> =
                numbers.map(|n| Entity::new(site, &format!("provider-{n}"))).collect();
            for provider in &providers {
                federation.configure(provider, provider.as_provider(), Some(intermediate));
                federation.vouch(
                    intermediate,
                    provider,
                    policy("contacts", json!({ "add": ["help@example.org"] })),
                );
            }
            federation.list(intermediate, &providers, Some(anchor));
            federation.vouch(
                anchor,
                intermediate,
                policy("scopes_supported", json!({ "subset_of": ["openid", "email"] })),
            );
        }
        federation.list(anchor, &intermediates, None);
        federation
    }

    fn configure(&mut self, entity: &Entity, metadata: Value, superior: Option<&Entity>) {
        let mut claims = json!({ "metadata": metadata });
        if let Some(superior) = superior {
            claims["authority_hints"] = json!([superior.id]);
        }
        let path = format!("{}/.well-known/openid-federation", entity.path);
        self.0.insert((path, String::new()), entity.sign(entity, claims));
    }

    fn vouch(&mut self, superior: &Entity, subject: &Entity, claims: Value) {
        let place = (format!("{}/fetch", superior.path), subject.id.clone());
        self.0.insert(place, superior.sign(subject, claims));
    }

    fn list(&mut self, entity: &Entity, below: &[Entity], superior: Option<&Entity>) {
        let endpoints = json!({
            "federation_fetch_endpoint": format!("{}/fetch", entity.id),
            "federation_list_endpoint": format!("{}/list", entity.id),
        });
        self.configure(entity, json!({ "federation_entity": endpoints }), superior);
        let ids: Vec<&String> = below.iter().map(|entity| &entity.id).collect();
        self.0.insert((format!("{}/list", entity.path), String::new()), json!(ids).to_string());
    }
}

impl Entity {
    fn new(site: &Site, name: &str) -> Self {
        let path = format!("/{name}");
        Self { id: site.url(&path), path, key: key() }
    }

    fn as_provider(&self) -> Value {
        json!({ "openid_provider": {
            "issuer": self.id,
            "authorization_endpoint": format!("{}/authorize", self.id),
            "token_endpoint": format!("{}/token", self.id),
            "userinfo_endpoint": format!("{}/userinfo", self.id),
            "client_registration_types_supported": ["automatic"],
            "response_types_supported": ["code"],
            "subject_types_supported": ["pairwise", "public"],
            "scopes_supported": ["openid", "email", "profile"],
            "id_token_signing_alg_values_supported": ["ES256", "RS256"],
            "jwks": key_set(&[&key()]),
        } })
    }

    fn sign(&self, subject: &Self, mut claims: Value) -> String {
        let now = Clock::system().now();
        (claims["iss"], claims["sub"]) = (json!(self.id), json!(subject.id));
        (claims["iat"], claims["exp"]) = (json!(now), json!(now + 86_400));
        claims["jwks"] = key_set(&[&subject.key]);
        self.key.sign("entity-statement+jwt", &claims).unwrap()
    }
}
