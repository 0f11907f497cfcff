//! What holds for any input. The seed is fixed, so a failure repeats.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use super::fixture::*;

/// The names that the trust core gives a meaning.
const MEMBERS: &[&str] = &[
    "iss",
    "issuer",
    "client_id",
    "resource",
    "iat",
    "exp",
    "nbf",
    "jwks",
    "jwks_uri",
    "keys",
    "metadata_url",
    "metadata_kids",
    "signed_metadata",
    "client_secret",
    "kty",
    "crv",
    "kid",
    "use",
    "alg",
    "key_ops",
    "x5c",
    "n",
    "e",
    "x",
    "y",
    "d",
];
const WORDS: &[&str] = &[ID, URL, "http://10.0.0.1/", "RSA", "EC", "OKP", "P-256", "AQAB", ""];

fn nonsense() -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        any::<i64>().prop_map(Value::from),
        any::<f64>().prop_map(Value::from),
        (NOW - 99..NOW + 99).prop_map(Value::from),
        select(WORDS).prop_map(Value::from),
        vec(any::<char>(), 0..9).prop_map(|chars| String::from_iter(chars).into()),
    ];
    leaf.prop_recursive(3, 16, 4, |inner| {
        prop_oneof![
            vec(inner.clone(), 0..4).prop_map(Value::from),
            vec((select(MEMBERS), inner), 0..4).prop_map(Value::from_iter),
        ]
    })
}

fn edits() -> impl Strategy<Value = Vec<(&'static str, Value)>> {
    vec((select(MEMBERS), nonsense()), 0..4)
}

fn edited(object: Value, edits: Vec<(&str, Value)>) -> Value {
    edits.into_iter().fold(object, |object, (member, value)| object.with(member, value))
}

fn depth(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        Value::Object(members) => 1 + members.values().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn random_bytes_are_never_trusted(kind in select(Kind::ALL), body in vec(any::<u8>(), 0..99)) {
        prop_assert_ne!(Sim::new(kind).code(body), "ok");
    }

    #[test]
    fn no_flipped_bit_goes_unnoticed(
        algorithm in select(Algorithm::ALL),
        at in any::<Index>(),
        bit in 0..8u8,
    ) {
        let a = signer(algorithm);
        let mut body = claims(&[&a]).signed_by(&a).into_bytes();
        *at.get_mut(&mut body) ^= 1u8 << bit;
        prop_assert_ne!(Sim::trusting(&a).code(body), "ok");
    }

    #[test]
    fn signed_nonsense_is_refused_in_one_line_or_obeys_the_rules(edits in edits()) {
        let a = key();
        let (mut sim, claims) = (Sim::trusting(&a), edited(claims(&[&a]), edits));
        if let Err(rejection) = sim.judge(claims.signed_by(&a)) {
            prop_assert!(!rejection.to_string().contains(char::is_control));
        } else {
            let document = sim.accept(claims.signed_by(&a));
            prop_assert!(document.not_after > Some(NOW) && document.issued_at <= Some(NOW + 60));
            prop_assert_eq!(claims["iss"].as_str(), Some(ID));
            prop_assert_eq!(sim.known.location(&sim.peer).scheme(), "https");
            prop_assert_eq!(sim.known.signers, Some(key_set(&[&a])));
            prop_assert!(!document.metadata.get().contains("\"client_secret\""));
        }
    }

    #[test]
    fn unsigned_nonsense_teaches_nothing(
        kind in select(&[Kind::Json, Kind::Oidc, Kind::Oauth, Kind::Resource][..]),
        edits in edits(),
    ) {
        let mut sim = Sim::new(kind);
        let body = edited(discovery().with("resource", ID), edits).to_string();
        if sim.code(&body) == "ok" {
            prop_assert_eq!(sim.accept(body).trust, Trust::Tls);
            prop_assert_eq!(sim.known, Learned::default());
        }
    }

    #[test]
    fn canonical_form_is_stable_and_one_key_never_harms_another(
        algorithm in select(&[Algorithm::Rs256, Algorithm::Es256, Algorithm::EdDsa][..]),
        edits in edits(),
    ) {
        let (good, odd) = (jwk(&key()), edited(jwk(&signer(algorithm)), edits));
        let set = read_keys([odd.clone(), good.clone()]).0;
        prop_assert!(set.keys().contains(&Key::parse(&good).unwrap()));
        prop_assert_eq!(&set.keys().iter().collect::<KeySet>(), &set);
        prop_assert_eq!(read_keys([good, odd]).0, set);
    }

    #[test]
    fn json_is_read_unchanged_exactly_up_to_the_limit(value in nonsense(), limit in 0..4usize) {
        let read = json::parse(value.to_string().as_bytes(), limit).map_err(|e| e.code());
        prop_assert_eq!(read, if depth(&value) <= limit { Ok(value) } else { Err(Code::TooLarge) });
    }

    #[test]
    fn any_sequence_of_documents_follows_the_model(
        steps in vec((0..3usize, any::<[bool; 3]>(), 0..6i64), 1..12),
    ) {
        let keys = [key(), key(), key()];
        let mut sim = Sim::trusting(&keys[0]);
        let (mut may_sign, mut newest) = ([true, false, false], 0);
        for (by, is_listed, iat) in steps {
            let listed: Vec<_> = (0..3).filter(|i| is_listed[*i]).map(|i| &keys[i]).collect();
            let body = claims(&listed).with("iat", iat).signed_by(&keys[by]);
            let expected = may_sign[by] && is_listed[by] && iat >= newest;
            prop_assert_eq!(sim.code(&body) == "ok", expected);
            if expected {
                sim.accept(body);
                (may_sign, newest) = (is_listed, iat);
            }
        }
    }

    #[test]
    fn ipv4_address_is_judged_alike_in_every_form(bits in any::<u32>()) {
        let v4 = std::net::Ipv4Addr::from_bits(bits);
        let allowed = address::is_allowed(v4.into(), &[]);
        let inward = v4.is_private() || v4.is_loopback() || v4.is_link_local() || v4.is_multicast();
        prop_assert!(!(allowed && inward));
        for host in [bits.to_string(), format!("[::ffff:{v4}]"), format!("[64:ff9b::{v4}]")] {
            let url = format!("https://{host}/").parse().unwrap();
            prop_assert_eq!(address::check(&url, None, &[]).is_ok(), allowed);
        }
    }
}
