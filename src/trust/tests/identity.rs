//! Identifiers match exactly.

use super::fixture::*;

/// The code for this identity as a signed and as a plain document.
fn codes(identity: Value) -> [&'static str; 2] {
    let secret = secret();
    let document = identity.with("exp", NOW + 60);
    [
        Sim::trusting(&secret).code(document.signed_by(&secret)),
        Sim::new(Kind::Json).code(document.to_string()),
    ]
}

#[test]
fn any_one_of_iss_issuer_and_client_id_identifies_a_peer() {
    for member in ["iss", "issuer", "client_id"] {
        assert_eq!(codes(json!({ member: ID })), ["ok"; 2], "{member}");
    }
    assert_eq!(codes(json!({ "sub": ID })), ["identity_mismatch"; 2]);
}

#[test]
fn every_identity_member_that_is_present_must_match() {
    for member in ["iss", "issuer", "client_id"] {
        let all = json!({ "iss": ID, "issuer": ID, "client_id": ID });
        assert_eq!(codes(all.with(member, "https://us.example")), ["identity_mismatch"; 2]);
    }
}

#[test]
fn identifiers_are_not_normalised() {
    for near in [
        "https://peer.example/",
        "https://PEER.example",
        "https://peer.example:443",
        "https://peer.example ",
        "https://peer.example.org",
        "peer.example",
    ] {
        assert_eq!(codes(json!({ "iss": near })), ["identity_mismatch"; 2], "{near}");
    }
}

#[test]
fn json_escapes_are_undone_before_comparing() {
    assert_eq!(Sim::new(Kind::Json).code(r#"{"iss":"https:\/\/peer.\u0065xample"}"#), "ok");
}

#[test]
fn mismatch_shows_both_strings_and_names_a_trailing_slash() {
    let message =
        |issuer| Sim::new(Kind::Oidc).message(discovery().with("issuer", issuer).to_string());
    let both = [r#""https://peer.example/""#, r#""https://peer.example""#, "trailing slash"];
    assert_says(message("https://peer.example/"), &both);
    assert!(!message("https://other.example").contains("slash"));
}

#[test]
fn each_discovery_kind_has_its_own_identity_member() {
    for (kind, own, other) in [
        (Kind::Oidc, "issuer", "resource"),
        (Kind::Oauth, "issuer", "iss"),
        (Kind::Resource, "resource", "issuer"),
    ] {
        let code = |member: &str| {
            Sim::new(kind).code(json!({ member: ID, "jwks_uri": KEYS_URL }).to_string())
        };
        assert_eq!([code(own), code(other)], ["ok", "identity_mismatch"], "{kind}");
    }
}

#[test]
fn identifier_may_be_any_string_when_the_url_is_given() {
    for id in [
        "https://login.example/{tenantid}/v2.0",
        "https://login.example:443/realm/",
        "login.example",
    ] {
        let mut sim = Sim::new(Kind::Oidc);
        sim.peer.id = id.to_owned();
        assert_eq!(sim.code(discovery().with("issuer", id).to_string()), "ok", "{id}");
    }
}

#[test]
fn client_id_document_cannot_use_a_shared_secret() {
    let mut sim = Sim::new(Kind::Json);
    let document =
        |id, method| json!({ "client_id": id, "token_endpoint_auth_method": method }).to_string();
    assert_eq!(sim.code(document(ID, "client_secret_basic")), "ok");
    sim.peer.id = URL.to_owned();
    for method in ["client_secret_basic", "client_secret_post", "client_secret_jwt"] {
        assert_eq!(sim.code(document(URL, method)), "invalid_metadata");
    }
    assert_eq!(sim.accept(document(URL, "private_key_jwt")).role, Role::Client);
}
