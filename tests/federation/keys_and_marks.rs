//! Key sets at other URLs, and trust marks whose issuers need chains of their own.

use serde_json::{Value, json};

use crate::support::*;
use crate::world::*;

const MARK: &str = "https://marks.example/audited";
const REQUIRED: &str = "trust_marks = ['https://marks.example/audited']";

fn with_keys_at(member: &str) -> World {
    let world = World::staged();
    let provider = json!({"issuer": world.id("op"), member: world.site.url("/keys")});
    world.claim("op", "metadata", json!({"openid_provider": provider}));
    world
}

fn signed_set(world: &World, signer: &metafresh::signing::Signer, mut claims: Value) -> Page {
    (claims["iss"], claims["sub"]) = (world.id("op").into(), world.id("op").into());
    Page::ok(signer.sign("jwk-set+jwt", &claims).unwrap())
}

#[test]
fn keys_at_jwks_uri_change_while_the_chain_stays_the_same() {
    let (mut world, old, new) = (with_keys_at("jwks_uri"), key(), key());
    world.site.serve("/keys", Page::ok(key_set(&[&old])));
    world.run("", &["op"]);
    world.site.serve("/keys", Page::ok(key_set(&[&new])));
    world.advance(HOUR);
    assert_eq!(kids(&world.record_of("op").unwrap()["jwks"]), [kid(&new)]);
    assert_eq!(world.site.hits("/keys"), 2);
}

#[test]
fn signed_key_set_must_be_signed_by_a_federation_key() {
    let (mut world, own, forged) = (with_keys_at("signed_jwks_uri"), key(), key());
    world.site.serve("/keys", signed_set(&world, &world.key("op"), key_set(&[&own])));
    world.run("", &["op"]);
    world.site.serve("/keys", signed_set(&world, &forged, key_set(&[&forged])));
    assert_eq!(world.refreshed("op"), "trusted: unknown_key");
    assert_eq!(kids(&world.record_of("op").unwrap()["jwks"]), [kid(&own)]);
    assert!(
        world.site.seen("/keys").iter().all(|s| s.header("accept") == "application/jwk-set+jwt")
    );
}

#[test]
fn signed_key_set_that_is_served_unchanged_still_expires() {
    let (mut world, mut set) = (with_keys_at("signed_jwks_uri"), key_set(&[&key()]));
    set["exp"] = (START + 2 * HOUR).into();
    world.site.serve("/keys", signed_set(&world, &world.key("op"), set));
    world.run("", &["op"]);
    world.advance(HOUR);
    assert_eq!(world.standing("op"), "trusted");
    world.advance(HOUR);
    assert_eq!(world.standing("op"), "expired: expired");
}

/// `op` holds a mark from `auditor`, whom the anchor accredits, for two days.
fn with_mark() -> World {
    let world = World::staged();
    world.relying_party("auditor", "ta");
    world.claim("ta", "trust_mark_issuers", json!({MARK: [world.id("auditor")]}));
    let claims = json!({"iss": world.id("auditor"), "sub": world.id("op"), "trust_mark_type": MARK, "iat": START, "exp": START + 2 * DAY});
    let mark = world.key("auditor").sign("trust-mark+jwt", &claims).unwrap();
    world.claim("op", "trust_marks", json!([{"trust_mark_type": MARK, "trust_mark": mark}]));
    world
}

#[test]
fn record_ends_with_its_required_mark() {
    let mut world = with_mark();
    world.run(REQUIRED, &["op"]);
    assert_eq!(world.record_of("op").unwrap()["expires_at"], START + 2 * DAY);
    world.advance(2 * DAY);
    assert_eq!(world.standing("op"), "expired: expired");
}

#[test]
fn mark_fails_with_its_issuers_chain_although_the_members_own_is_unchanged() {
    let mut world = with_mark();
    world.run(REQUIRED, &["op"]);
    world.fail("auditor", "*");
    world.advance(HOUR);
    assert_eq!(world.standing("op"), "trusted: http_status");
    assert_eq!(world.status_of("op")["last_error"]["cause"], world.id("auditor"));
}

#[test]
fn discovery_tracks_only_those_that_show_the_required_marks() {
    let mut world = with_mark();
    world.provider("unmarked", "im");
    world.run(&format!("discover = true\n{REQUIRED}"), &[]);
    assert_eq!((world.tracked(), world.standing("op")), (vec!["op".to_owned()], "trusted".into()));
}
