//! What follows from a peer's definition: its URL, its name, its credential.

use super::fixture::*;

#[test]
fn well_known_url_follows_each_standard() {
    for (kind, id, url) in [
        (Kind::Oidc, "https://h", "https://h/.well-known/openid-configuration"),
        (Kind::Oidc, "https://h:8443/p/", "https://h:8443/p/.well-known/openid-configuration"),
        (Kind::Federation, "https://h/p", "https://h/p/.well-known/openid-federation"),
        (Kind::Oauth, "https://h/p/", "https://h/.well-known/oauth-authorization-server/p"),
        (Kind::Resource, "https://h/", "https://h/.well-known/oauth-protected-resource"),
        (Kind::Resource, "https://h/p?q", "https://h/.well-known/oauth-protected-resource/p?q"),
        (Kind::Json, "https://h/client.json", "https://h/client.json"),
    ] {
        assert_eq!(well_known_url(kind, id).unwrap().as_str(), url);
    }
}

#[test]
fn identifier_that_gives_no_url_says_why() {
    for (kind, id, why) in [
        (Kind::Jwt, ID, "needs metadata_url"),
        (Kind::Jwks, ID, "needs metadata_url"),
        (Kind::Oidc, "urn:peer", "not a URL"),
        (Kind::Oidc, "https://h?q", "no query"),
        (Kind::Resource, "https://h#f", "fragment"),
    ] {
        assert_says(well_known_url(kind, id).unwrap_err(), &[why]);
    }
}

#[test]
fn default_name_is_safe_and_tells_near_identifiers_apart() {
    assert!(default_name("https://Peer.example/../é").starts_with("peer-example-"));
    assert!(default_name("../..").starts_with("peer-"));
    assert_eq!(default_name(&"a".repeat(999)).len(), 61);
    assert_ne!(default_name("https://h"), default_name("https://h/"));
}

#[test]
fn credential_digest_ignores_how_keys_are_written() {
    let a = key();
    let mut peer = Sim::trusting(&a).peer;
    let before = peer.credential_digest();
    peer.credential.keys = Some(read_keys([jwk(&a).with("kid", "1"), jwk(&a).without("kid")]).0);
    assert_eq!(peer.credential_digest(), before);
}

#[test]
fn credential_digest_changes_with_every_ground_for_trust() {
    let original = Sim::trusting(&key()).with_credential(&secret()).peer;
    let edits: [fn(&mut Peer); 5] = [
        |peer| peer.credential.keys = Some(key_set(&[&key()])),
        |peer| peer.credential.secret = Some(secret().private().clone()),
        |peer| peer.credential.pinned = true,
        |peer| peer.credential.first_use = true,
        |peer| peer.kind = Kind::Oidc,
    ];
    for edit in edits {
        let mut edited = original.clone();
        edit(&mut edited);
        assert_ne!(edited.credential_digest(), original.credential_digest());
    }
}

#[test]
fn secret_is_stored_whole_and_never_shown() {
    let secret = Secret::new("hunter2");
    assert_eq!(format!("{secret:?}"), "Secret(..)");
    let stored: Secret = serde_json::from_str(json::to_raw(&secret).get()).unwrap();
    assert!(stored.matches(b"hunter2") && !stored.matches(b"hunter"));
}
