//! Discovery documents that an attester signed.

use super::fixture::*;

fn attested() -> Value {
    json!({ "iss": "https://attester.example", "issuer": ID, "jwks_uri": KEYS_URL })
}

fn served(claims: Value, attester: &Signer) -> String {
    discovery().with("signed_metadata", claims.signed_by(attester)).to_string()
}

fn sim(attester: &Signer) -> Sim {
    Sim::new(Kind::Oidc).with_credential(attester)
}

#[test]
fn signed_members_are_laid_over_plain_ones() {
    let attester = key();
    let signed = attested().with("jwks_uri", "https://signed.example/keys").with("exp", NOW + 60);
    let document = sim(&attester).accept(served(signed, &attester));
    assert_eq!((document.trust, document.not_after), (Trust::Signature, Some(NOW + 60)));
    assert_eq!(document.keys_url.as_ref().unwrap().as_str(), "https://signed.example/keys");
    assert_eq!(metadata(&document)["token_endpoint"], discovery()["token_endpoint"]);
    assert_eq!(metadata(&document).get("iss"), None);
}

#[test]
fn credential_makes_signed_metadata_required() {
    for (kind, attester) in [(Kind::Oidc, key()), (Kind::Oauth, secret()), (Kind::Resource, key())]
    {
        let mut sim = Sim::new(kind).with_credential(&attester);
        assert_eq!(sim.code(discovery().with("resource", ID).to_string()), "unsigned", "{kind}");
        let document = sim.accept(served(attested().with("resource", ID), &attester));
        assert_eq!((document.trust, document.not_after), (Trust::Signature, None));
    }
}

#[test]
fn without_a_credential_signed_metadata_has_no_say() {
    let signed = attested().with("jwks_uri", "https://signed.example/keys");
    let document = Sim::new(Kind::Oidc).accept(served(signed, &key()));
    assert_eq!((document.trust, document.keys_url.clone()), (Trust::Tls, KEYS_URL.parse().ok()));
}

#[test]
fn attester_is_pinned_and_moves_nothing() {
    let (attester, other) = (key(), key());
    let mut sim = sim(&attester);
    let signed = attested().with("jwks", jwks(&[&other])).with("metadata_url", KEYS_URL);
    sim.accept(served(signed, &attester));
    assert_eq!(sim.known, Learned::default());
    assert_eq!(sim.code(served(attested(), &other)), "unknown_key");
}

#[test]
fn signed_part_must_be_complete_and_current() {
    let attester = key();
    for (claims, code) in [
        (attested().without("issuer"), "identity_mismatch"),
        (attested().with("issuer", "https://other.example"), "identity_mismatch"),
        (attested().without("jwks_uri"), "unsigned"),
        (attested().without("iss"), "malformed"),
        (attested().with("signed_metadata", "nested"), "malformed"),
        (attested().with("exp", NOW), "expired"),
        (attested().with("nbf", NOW + 61), "not_yet_valid"),
        (attested().with("jwks_uri", "https://10.0.0.1/"), "address_forbidden"),
    ] {
        assert_eq!(sim(&attester).code(served(claims.clone(), &attester)), code, "{claims}");
    }
}

#[test]
fn older_attestation_is_a_rollback() {
    let attester = key();
    let mut sim = sim(&attester);
    sim.accept(served(attested().with("iat", NOW), &attester));
    assert_eq!(sim.code(served(attested().with("iat", NOW - 1), &attester)), "rollback");
    assert_eq!(sim.code(served(attested(), &attester)), "rollback");
}

#[test]
fn secret_does_not_survive_inside_the_encoded_jwt() {
    let attester = key();
    let leaky = served(attested().with("client_secret", "hunter2"), &attester);
    assert_eq!(metadata(&sim(&attester).accept(leaky)), discovery());
}
