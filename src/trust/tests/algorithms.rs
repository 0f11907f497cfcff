//! The credential picks the algorithm.

use super::fixture::*;

#[test]
fn every_algorithm_verifies_and_notices_tampering() {
    assert_eq!(Algorithm::ALL.len(), 14);
    for &algorithm in Algorithm::ALL {
        let a = signer(algorithm);
        let (sim, good) = (Sim::trusting(&a), claims(&[&a]).signed_by(&a));
        assert_eq!(sim.code(&good), "ok", "{algorithm}");

        let [header, payload, signature] = good.split('.').collect::<Vec<_>>()[..] else {
            panic!()
        };
        let longer = encode(claims(&[&a]).with("exp", NOW + 9999).to_string());
        let zeros = encode(vec![0; decode(&signature.into()).len()]);
        for (payload, signature) in [(&*longer, signature), (payload, &zeros), (payload, "")] {
            let tampered = format!("{header}.{payload}.{signature}");
            assert_eq!(sim.code(tampered), "bad_signature", "{algorithm}");
        }
    }
}

#[test]
fn signature_holds_only_under_the_algorithm_that_made_it() {
    for &made in Algorithm::ALL {
        let a = signer(made);
        let keys = read_keys(a.public_jwk().map(|jwk| jwk.without("alg"))).0.keys();
        for &named in Algorithm::ALL {
            let token = json!({}).signed_under(json!({ "alg": named }), &a);
            let jws = Jws::parse(token.as_bytes()).unwrap();
            let verified = jws.verify(&keys, made.is_hmac().then(|| a.private())).is_ok();
            let both_edwards = [made, named].iter().all(|alg| alg.as_str().starts_with("Ed"));
            assert_eq!(verified, made == named || both_edwards, "{made} as {named}");
        }
    }
}

#[test]
fn none_and_unknown_algorithms_are_forbidden() {
    let a = key();
    for alg in [json!("none"), json!("None"), json!("es256"), json!("ES256K"), json!(null)] {
        let header = encode(json!({ "alg": alg }).to_string());
        let token = format!("{header}.{}.", encode(claims(&[&a]).to_string()));
        assert_eq!(Sim::trusting(&a).code(token), "algorithm_forbidden", "{alg}");
    }
}

#[test]
fn public_key_is_never_a_secret() {
    let a = key();
    let public = Secret::new(key_set(&[&a]).as_json());
    let forger = Signer::from_private(Algorithm::Hs256, public).unwrap();
    let forged = claims(&[&a]).signed_by(&forger);
    assert_eq!(Sim::trusting(&a).code(&forged), "algorithm_forbidden");
    assert_says(Sim::trusting(&forger).message(&forged), &["is a public key"]);
}

#[test]
fn another_secret_is_a_bad_signature() {
    assert_eq!(Sim::trusting(&secret()).code(claims(&[]).signed_by(&secret())), "bad_signature");
}

#[test]
fn secret_under_32_bytes_verifies_nothing() {
    let codes = [31, 32].map(|length| {
        let secret = Signer::from_private(Algorithm::Hs256, Secret::new(vec![7; length])).unwrap();
        Sim::trusting(&secret).code(claims(&[]).signed_by(&secret))
    });
    assert_eq!(codes, ["algorithm_forbidden", "ok"]);
}

#[test]
fn header_never_supplies_a_key() {
    let (a, stranger) = (key(), key());
    for (name, value) in [("jwk", jwk(&stranger)), ("jku", json!(URL)), ("x5u", json!(URL))] {
        let header = json!({ "alg": "ES256", name: value });
        let forged = claims(&[&a, &stranger]).signed_under(header, &stranger);
        assert_eq!(Sim::trusting(&a).code(forged), "unknown_key", "{name}");
    }
}

#[test]
fn crit_and_a_kid_that_is_no_string_are_malformed() {
    let a = key();
    for (name, value) in [("crit", json!(["b64"])), ("crit", json!([])), ("kid", json!(1))] {
        let token = claims(&[&a]).signed_under(json!({ "alg": "ES256", name: value }), &a);
        assert_eq!(Sim::trusting(&a).code(token), "malformed", "{name}");
    }
}

#[test]
fn rsa_under_2048_bits_never_verifies() {
    let a = signer(Algorithm::Rs256);
    let codes = [255, 256].map(|bytes| {
        let mut sim = Sim::new(Kind::Jwt);
        sim.peer.credential.keys = Some(read_keys([rsa_jwk(bytes).with("kid", kid(&a))]).0);
        sim.code(claims(&[]).signed_by(&a))
    });
    assert_eq!(codes, ["algorithm_forbidden", "bad_signature"]);
}

#[test]
fn plain_json_from_a_jwt_peer_is_unsigned() {
    let a = key();
    assert_eq!(Sim::trusting(&a).code(claims(&[&a]).to_string()), "unsigned");
}

#[test]
fn stated_purpose_restricts_a_key_and_nonsense_in_alg_does_not() {
    let a = signer(Algorithm::Rs256);
    let token = json!({}).signed_by(&a);
    for (member, value, verifies) in [
        ("alg", json!("PS256"), false),
        ("alg", json!("RSA-OAEP-256"), false),
        ("alg", json!("http://www.w3.org/2001/04/xmldsig-more#rsa-sha256"), true),
        ("alg", json!("RSA"), true),
        ("use", json!("enc"), false),
        ("use", json!("x509-svid"), false),
        ("use", json!("jwt-svid"), true),
        ("use", json!(null), true),
        ("key_ops", json!(["encrypt"]), false),
        ("key_ops", json!(["verify"]), true),
        ("key_ops", json!([]), true),
    ] {
        let keys = [Key::parse(&jwk(&a).with(member, value.clone())).unwrap()];
        let verdict = Jws::parse(token.as_bytes()).unwrap().verify_with_keys(&keys);
        assert_eq!(verdict.is_ok(), verifies, "{member} = {value}");
    }
}

#[test]
fn eddsa_and_ed25519_name_one_algorithm() {
    let a = signer(Algorithm::EdDsa);
    let token = claims(&[&a]).signed_under(json!({ "alg": "Ed25519" }), &a);
    assert_eq!(Sim::trusting(&a).code(token), "ok");
}
