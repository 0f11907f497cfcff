//! A document cannot vouch for itself.

use super::fixture::*;

fn first_use() -> Sim {
    let mut sim = Sim::new(Kind::Jwt);
    sim.peer.credential.first_use = true;
    sim
}

#[test]
fn document_under_the_configured_key_is_accepted_with_its_keys() {
    let (a, b) = (key(), key());
    let document = Sim::trusting(&a).accept(claims(&[&a, &b]).signed_by(&a));
    assert_eq!((document.trust, document.role), (Trust::Signature, Role::Issuer));
    assert_eq!(document.jwks, key_set(&[&a, &b]));
    assert_eq!(metadata(&document), claims(&[&a, &b]));
}

#[test]
fn document_cannot_vouch_for_itself() {
    let (a, stranger) = (key(), key());
    assert_eq!(
        Sim::trusting(&a).code(claims(&[&a, &stranger]).signed_by(&stranger)),
        "unknown_key"
    );
}

#[test]
fn peer_without_a_credential_accepts_nothing() {
    let a = key();
    assert_eq!(Sim::new(Kind::Jwt).code(claims(&[&a]).signed_by(&a)), "unknown_key");
}

#[test]
fn borrowing_a_trusted_kid_gains_nothing() {
    let (a, stranger) = (key(), key());
    let (sim, header) = (Sim::trusting(&a), json!({ "alg": "ES256", "kid": kid(&a) }));
    assert_eq!(sim.code(claims(&[&a]).signed_under(header.clone(), &stranger)), "bad_signature");
    assert_eq!(sim.code(claims(&[&stranger]).signed_under(header, &stranger)), "unknown_key");
}

#[test]
fn trusted_key_is_found_by_content_whatever_the_kid() {
    let a = key();
    for header in [json!({ "alg": "ES256" }), json!({ "alg": "ES256", "kid": "renamed" })] {
        assert_eq!(Sim::trusting(&a).code(claims(&[&a]).signed_under(header, &a)), "ok");
    }
}

#[test]
fn signing_key_must_be_listed_and_not_just_its_kid() {
    let (a, b) = (key(), key());
    let namesake = json!({ "keys": [jwk(&b).with("kid", kid(&a))] });
    for claims in [claims(&[&b]), claims(&[]).without("jwks"), claims(&[]).with("jwks", namesake)] {
        assert_eq!(Sim::trusting(&a).code(claims.signed_by(&a)), "key_not_in_metadata");
    }
}

#[test]
fn new_key_is_announced_under_an_old_one() {
    let (a, b) = (key(), key());
    let mut sim = Sim::trusting(&a);
    let under_b = claims(&[&b]).signed_by(&b);
    assert_eq!(sim.code(&under_b), "unknown_key");
    sim.accept(claims(&[&a, &b]).signed_by(&a));
    assert_eq!(sim.code(&under_b), "ok");
}

#[test]
fn retired_key_stays_retired_though_it_is_configured() {
    let (a, b) = (key(), key());
    let mut sim = Sim::trusting(&a);
    sim.accept(claims(&[&a, &b]).signed_by(&a));
    assert_eq!(sim.accept(claims(&[&b]).signed_by(&b)).jwks, key_set(&[&b]));
    assert_eq!(sim.code(claims(&[&a, &b]).signed_by(&a)), "unknown_key");
}

#[test]
fn keys_of_an_expired_document_verify_the_next() {
    let (a, b) = (key(), key());
    let mut sim = Sim::trusting(&a);
    sim.accept(claims(&[&a, &b]).signed_by(&a));
    sim.now += 7200;
    assert_eq!(sim.code(claims(&[&b]).with("exp", sim.now + 60).signed_by(&b)), "ok");
}

#[test]
fn encryption_key_is_published_but_never_signs_metadata() {
    let (a, b) = (key(), key());
    let mut sim = Sim::trusting(&a);
    let listed = json!({ "keys": [jwk(&a), jwk(&b).with("use", "enc")] });
    assert_eq!(sim.accept(claims(&[]).with("jwks", listed).signed_by(&a)).jwks.keys().len(), 2);
    assert_eq!(sim.code(claims(&[&b]).signed_by(&b)), "unknown_key");
}

#[test]
fn metadata_kids_keeps_token_keys_from_signing_metadata() {
    let (a, tokens) = (key(), key());
    let mut sim = Sim::trusting(&a);
    let claims = claims(&[&a, &tokens]).with("metadata_kids", [kid(&a)]);
    assert_eq!(sim.accept(claims.signed_by(&a)).jwks, key_set(&[&a, &tokens]));
    assert_eq!(sim.code(claims.signed_by(&tokens)), "unknown_key");
    assert_eq!(sim.code(claims.signed_by(&a)), "ok");
}

#[test]
fn metadata_kids_must_leave_a_key_and_be_a_list_of_strings() {
    let a = key();
    let code =
        |kids| Sim::trusting(&a).code(claims(&[&a]).with("metadata_kids", kids).signed_by(&a));
    assert_eq!([json!([]), json!(["unlisted"])].map(code), ["no_usable_keys"; 2]);
    assert_eq!([kid(&a), json!([kid(&a), 1])].map(code), ["malformed"; 2]);
}

#[test]
fn document_that_leaves_no_signing_key_is_rejected() {
    let a = key();
    for unusable in [rsa_jwk(128), rsa_jwk(1025), rsa_jwk(256).with("e", encode([0xFF; 5]))] {
        let listed = json!({ "keys": [jwk(&a).with("use", "enc"), unusable] });
        let document = claims(&[]).with("jwks", listed).signed_by(&a);
        assert_eq!(Sim::trusting(&a).code(document), "no_usable_keys");
    }
}

#[test]
fn pinned_keys_are_never_replaced() {
    let (a, b) = (key(), key());
    for first_use in [false, true] {
        let mut sim = Sim::trusting(&a);
        (sim.peer.credential.pinned, sim.peer.credential.first_use) = (true, first_use);
        sim.accept(claims(&[&a, &b]).signed_by(&a));
        assert_eq!(sim.known.signers, None);
        assert_eq!(sim.code(claims(&[&a, &b]).signed_by(&b)), "unknown_key");
    }
}

#[test]
fn pinning_overrules_keys_learned_before() {
    let (a, b) = (key(), key());
    let mut sim = Sim::trusting(&a);
    sim.accept(claims(&[&a, &b]).signed_by(&a));
    sim.peer.credential.pinned = true;
    assert_eq!(sim.code(claims(&[&b]).signed_by(&b)), "unknown_key");
}

#[test]
fn peer_with_only_a_secret_needs_no_jwks_and_never_learns_a_key() {
    let (secret, a) = (secret(), key());
    let mut sim = Sim::trusting(&secret);
    assert!(sim.accept(claims(&[]).without("jwks").signed_by(&secret)).jwks.is_empty());
    assert_eq!(sim.accept(claims(&[&a]).signed_by(&secret)).jwks, key_set(&[&a]));
    assert_eq!(sim.code(claims(&[&a]).signed_by(&a)), "algorithm_forbidden");
}

#[test]
fn peer_with_a_secret_and_a_key_may_announce_under_either() {
    let (secret, a, b) = (secret(), key(), key());
    let mut sim = Sim::trusting(&a).with_credential(&secret);
    sim.accept(claims(&[&a]).signed_by(&a));
    sim.accept(claims(&[&b]).signed_by(&secret));
    assert_eq!(sim.code(claims(&[&b]).signed_by(&b)), "ok");
    assert_eq!(sim.code(claims(&[&a]).signed_by(&a)), "unknown_key");
}

#[test]
fn keys_at_jwks_uri_are_published_but_never_verify_metadata() {
    let (secret, a, fetched) = (secret(), key(), key());
    let mut sim = Sim::trusting(&a).with_credential(&secret);
    let by_url = claims(&[]).without("jwks").with("jwks_uri", KEYS_URL).signed_by(&secret);
    let served = jwks(&[&fetched]).to_string();
    let verified = sim.awaiting_keys(by_url).with_keys(served.as_bytes(), &sim.rules).unwrap();
    assert_eq!(verified.document().jwks, key_set(&[&fetched]));
    sim.known = verified.learned().clone();
    assert_eq!(sim.code(claims(&[&fetched]).signed_by(&fetched)), "algorithm_forbidden");
}

#[test]
fn first_use_trusts_once_and_then_follows_announcements() {
    let (a, b, stranger) = (key(), key(), key());
    let mut sim = first_use();
    sim.accept(claims(&[&a]).signed_by(&a));
    assert_eq!(sim.code(claims(&[&stranger]).signed_by(&stranger)), "unknown_key");
    sim.accept(claims(&[&a, &b]).signed_by(&a));
    assert_eq!(sim.code(claims(&[&b]).signed_by(&b)), "ok");
}

#[test]
fn first_use_still_needs_a_signature_by_a_listed_key() {
    let (a, b) = (key(), key());
    assert_eq!(first_use().code(claims(&[&a]).signed_by(&b)), "unknown_key");
    assert_eq!(first_use().code(claims(&[]).signed_by(&b)), "unknown_key");
    assert_eq!(first_use().code(claims(&[&a]).signed_by(&secret())), "algorithm_forbidden");
}

#[test]
fn pinned_first_use_keeps_the_first_keys() {
    let (a, b) = (key(), key());
    let mut sim = first_use();
    sim.peer.credential.pinned = true;
    sim.accept(claims(&[&a]).signed_by(&a));
    sim.accept(claims(&[&a, &b]).signed_by(&a));
    assert_eq!(sim.code(claims(&[&b]).signed_by(&b)), "unknown_key");
}
