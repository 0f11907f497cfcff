use super::*;

refused! {
    other_typ_is_refused: |f| f.leaf.header["typ"] = json!("JWT") => Malformed, "typ must be";
    missing_typ_is_refused: |f| remove(&mut f.about_leaf.header, "typ") => Malformed, "missing";
    alg_none_is_refused: |f| f.about_leaf.header["alg"] = json!("none") => AlgorithmForbidden, "none";
    hmac_is_refused: |f| f.about_leaf.header["alg"] = json!("HS256") => AlgorithmForbidden, "HS256";
    empty_kid_is_refused: |f| f.leaf.header["kid"] = json!("") => Malformed, "kid is missing";
    kid_must_name_the_key: |f| f.about_leaf.header["kid"] = json!("other") => UnknownKey, "other";
    trust_chain_header_is_refused:
        |f| f.leaf.header["trust_chain"] = json!([]) => Malformed, "trust_chain";
    peer_trust_chain_header_is_refused:
        |f| f.leaf.header["peer_trust_chain"] = json!([]) => Malformed, "peer_trust_chain";

    missing_iss_is_refused: |f| remove(&mut f.leaf.claims, "iss") => Malformed, "iss is missing";
    missing_sub_is_refused: |f| remove(&mut f.leaf.claims, "sub") => Malformed, "sub is missing";
    missing_iat_is_refused: |f| remove(&mut f.leaf.claims, "iat") => Malformed, "iat is missing";
    missing_exp_is_refused: |f| remove(&mut f.about_mid.claims, "exp") => NoExpiry, "no exp";
    missing_jwks_is_refused: |f| remove(&mut f.about_leaf.claims, "jwks") => Malformed, "jwks";
    configuration_of_another_entity_is_refused:
        |f| f.leaf = Unsigned::entity(&format!("{LEAF}/"), &[MID]) => IdentityMismatch, "slash";
    statement_about_another_entity_is_refused:
        |f| f.about_leaf.claims["sub"] = json!("https://x.example") => IdentityMismatch, "sub is";
    statement_by_another_entity_is_refused:
        |f| f.about_leaf.claims["iss"] = json!(ANCHOR) => IdentityMismatch, "iss is";

    statement_gets_no_leeway_at_exp: |f| f.about_mid.claims["exp"] = json!(NOW) => Expired, MID;
    expired_leaf_is_refused: |f| f.leaf.claims["exp"] = json!(NOW) => Expired, LEAF;
    expired_anchor_is_refused: |f| f.anchor.claims["exp"] = json!(NOW) => Expired, ANCHOR;
    expired_intermediate_is_refused: |f| f.mid.claims["exp"] = json!(NOW) => Expired, MID;
    future_iat_is_refused: |f| f.about_leaf.claims["iat"] = json!(NOW + 61) => NotYetValid, "iat";
    future_nbf_is_refused: |f| f.leaf.claims["nbf"] = json!(NOW + 61) => NotYetValid, "nbf";

    shared_kid_is_refused:
        |f| f.about_leaf.claims["jwks"] = jwks(&[&f.leaf.signer, &f.leaf.signer])
        => Malformed, "a kid of its own";
    key_without_kid_is_refused:
        |f| remove(&mut f.about_leaf.claims["jwks"]["keys"][0], "kid") => Malformed, "kid";
    empty_jwks_is_refused: |f| f.about_leaf.claims["jwks"] = jwks(&[]) => NoUsableKeys, "jwks";
    configuration_must_list_its_signer:
        |f| f.leaf.claims["jwks"] = jwks(&[&new_key()]) => KeyNotInMetadata, "does not list";

    policy_in_a_configuration_is_refused_even_as_a_draft: |f| {
        f.terms.compat = Compat::Draft;
        f.anchor.claims["metadata_policy"] = json!({});
    } => Malformed, "belongs in a subordinate statement";
    trust_anchor_claim_is_refused:
        |f| f.leaf.claims["trust_anchor"] = json!(ANCHOR) => Malformed, "registration";
    critical_extension_is_refused: |f| f.leaf.claims["crit"] = json!(["x"]) => Malformed, "crit";
    critical_standard_claim_is_refused:
        |f| f.leaf.claims["crit"] = json!(["exp"]) => Malformed, "crit";
    source_endpoint_must_be_a_url:
        |f| f.about_leaf.claims["source_endpoint"] = json!("x") => Malformed, "source_endpoint";
    hints_must_be_an_array:
        |f| f.leaf.claims["authority_hints"] = json!(MID) => Malformed, "authority_hints";
    anchor_hints_must_be_identifiers:
        |f| f.leaf.claims["trust_anchor_hints"] = json!(["x"]) => Malformed, "trust_anchor_hints";
    too_many_hints_are_refused: |f| {
        let hints = (0..=MAX_HINTS).map(|n| format!("https://{n}.example"));
        f.leaf.claims["authority_hints"] = hints.collect();
    } => NoChain, "the limit is 16";
    metadata_must_be_an_object: |f| f.leaf.claims["metadata"] = json!([]) => Malformed, "metadata";
    mark_issuers_must_be_identifier_arrays:
        |f| f.anchor.claims["trust_mark_issuers"] = json!({"t": MID}) => Malformed, "array";
    mark_owner_needs_keys:
        |f| f.anchor.claims["trust_mark_owners"] = json!({"t": {"sub": MID}}) => Malformed, "jwks";
    http_identifier_needs_allow_http:
        |f| f.leaf.claims["authority_hints"] = json!([MID, "http://x.example"])
        => Malformed, "allow_http";
}

trusted! {
    iat_gets_a_minute_of_leeway: |f| f.about_leaf.claims["iat"] = json!(NOW + 60);
    fractional_times_are_accepted: |f| f.leaf.claims["exp"] = json!(EXP as f64 + 0.43);
    unknown_claim_is_ignored: |f| f.about_leaf.claims["extension"] = json!(null);
    key_of_an_unknown_type_is_passed_over: |f| {
        let keys = f.leaf.claims["jwks"]["keys"].as_array_mut().unwrap();
        keys.push(json!({"kty": "AKP", "kid": "next"}));
    };
    http_on_loopback_is_accepted:
        |f| f.leaf.claims["authority_hints"] = json!([MID, "http://127.0.0.1:8000/"]);
    allow_http_admits_http_identifiers: |f| {
        f.leaf.claims["authority_hints"] = json!([MID, "http://x.example"]);
        f.terms.allow_http = true;
    };
    chain_may_mix_algorithms: |f| {
        let key = Arc::new(Signer::generate(Algorithm::Rs256).unwrap());
        f.leaf.sign_with(&key);
        f.leaf.claims["jwks"] = jwks(&[&key]);
        f.about_leaf = f.mid.about(&f.leaf);
    };
}

#[test]
fn identifiers_are_plain_https_urls() {
    let terms = Federation::new().terms;
    let long = format!("https://h/{}", "a".repeat(2_000));
    let bad = ["h", "https:h", "https:///h", "https://h?q", "https://h#f", "https://u@h", &long];
    for id in bad.into_iter().chain(["https://h\\@i", "https://h/ ", "ftp://h", "http://h"]) {
        assert!(terms.configuration_url(id).is_err(), "{id}");
    }
    let url = terms.configuration_url("https://under_score.example:8443/p/").unwrap();
    assert_eq!(url.as_str(), "https://under_score.example:8443/p/.well-known/openid-federation");
}

#[test]
fn plain_json_is_no_statement() {
    assert_failed(
        Configuration::parse(LEAF, b"{}", &Rules::default()),
        Code::Unsigned,
        "plain JSON",
    );
}
