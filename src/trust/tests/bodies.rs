//! What a body may look like, its bounds, and what is kept of it.

use super::fixture::*;

#[test]
fn byte_order_mark_and_white_space_are_ignored() {
    let a = key();
    for (sim, body) in [
        (Sim::trusting(&a), claims(&[&a]).signed_by(&a)),
        (Sim::new(Kind::Oidc), discovery().to_string()),
    ] {
        assert_eq!(sim.code(format!("\u{FEFF} \r\n{body}\r\n")), "ok");
    }
    let marked = format!("\u{FEFF}{}", jwks(&[&a]));
    let awaiting = Sim::new(Kind::Oidc).awaiting_keys(discovery().to_string());
    assert!(awaiting.with_keys(marked.as_bytes(), &Rules::default()).is_ok());
}

#[test]
fn wrong_kind_of_body_is_named_but_not_quoted() {
    for kind in [Kind::Jwt, Kind::Json, Kind::Oidc, Kind::Oauth, Kind::Resource, Kind::Jwks] {
        for (body, name) in [("", "empty"), ("<p>hunter2.a.b</p>", "HTML"), ("[hunter2", "JSON")] {
            let sim = Sim::new(kind);
            assert_eq!(sim.code(body), "malformed");
            assert_says(sim.message(body), &[name]);
            assert!(!sim.message(body).contains("hunter2"));
        }
    }
}

#[test]
fn document_is_one_json_object_in_utf8() {
    let trailing = format!("{} {{}}", json!({ "iss": ID }));
    for body in [b"[]", &b"null"[..], b"{\"iss\":\"\xFF\"}", trailing.as_bytes()] {
        assert_eq!(Sim::new(Kind::Json).code(body), "malformed");
    }
}

#[test]
fn nesting_is_bounded_at_the_configured_depth() {
    let nested = |depth: usize| {
        format!(r#"{{"iss":"{ID}","a":{}{}}}"#, "[".repeat(depth - 1), "]".repeat(depth - 1))
    };
    let sim = Sim::new(Kind::Json);
    assert_eq!([64, 65, 500_000].map(|d| sim.code(nested(d))), ["ok", "too_large", "too_large"]);
    assert_says(sim.message(nested(65)), &["64", "max_depth"]);

    let secret = secret();
    let signed = secret.sign_bytes(&json!({ "alg": "HS256" }), nested(65).as_bytes()).unwrap();
    assert_eq!(Sim::trusting(&secret).code(signed), "too_large");
}

#[test]
fn repeated_member_is_published_as_it_was_judged() {
    let twice = format!(r#"{{"iss":"https://other.example","iss":"{ID}"}}"#);
    assert_eq!(Sim::new(Kind::Json).accept(twice).metadata.get(), format!(r#"{{"iss":"{ID}"}}"#));
}

#[test]
fn member_that_serde_json_would_reinterpret_is_refused() {
    let body = json!({ "iss": ID, "a": { "$serde_json::private::RawValue": "[" } });
    assert_eq!(Sim::new(Kind::Json).code(body.to_string()), "malformed");
}

#[test]
fn secrets_are_removed_at_any_depth_with_a_warning() {
    let private = jwk(&key()).with("d", "hunter2");
    for (member, value) in [
        ("client_secret", json!("hunter2")),
        ("clients", json!([[{ "client_secret": "hunter2" }]])),
        ("jwks", json!({ "keys": [private] })),
        ("jwks", json!({ "keys": [{ "k": "hunter2" }] })),
        ("backup", json!({ "key": { "kty": "oct", "k": "hunter2" } })),
    ] {
        let document = Sim::new(Kind::Json).accept(json!({ "iss": ID, member: value }).to_string());
        assert!(!json::to_raw(&document).get().contains("hunter2"), "{member}");
        assert_says(&document.warnings[0], &["removed"]);
    }
}

#[test]
fn members_that_only_look_like_private_ones_stay() {
    let innocent = json!({ "iss": ID, "d": 1, "logo": { "k": "v", "p": "q" } });
    assert_eq!(metadata(&Sim::new(Kind::Json).accept(innocent.to_string())), innocent);
}

#[test]
fn renewal_is_told_from_a_change_of_content() {
    let (a, b) = (key(), key());
    let content = |claims: Value| Sim::trusting(&a).accept(claims.signed_by(&a)).content;
    let first = content(claims(&[&a, &b]));
    assert_eq!(content(claims(&[&b, &a])), first);
    for (claim, value) in [("iat", NOW + 1), ("exp", NOW + 1), ("nbf", NOW), ("jti", 7)] {
        assert_eq!(content(claims(&[&a, &b]).with(claim, value)), first, "{claim}");
    }
    assert_ne!(content(claims(&[&a, &b]).with("contacts", ["ops"])), first);
}

#[test]
fn jwks_member_that_is_not_the_key_set_counts_as_content() {
    let content =
        |listed| Sim::new(Kind::Oidc).accept(discovery().with("jwks", listed).to_string()).content;
    assert_ne!(content(jwks(&[&key()])), content(jwks(&[&key()])));
}

#[test]
fn path_is_read_nested_or_flat() {
    for object in [json!({ "crypto": { "algs": 1 } }), json!({ "crypto/algs": 1 })] {
        assert_eq!(json::at_path(object.as_object().unwrap(), "crypto/algs"), Some(&json!(1)));
    }
}

#[test]
fn peer_text_in_a_message_is_escaped_and_short() {
    let hostile = format!("\n\x1b[2J{}", "x".repeat(9999));
    let a = key();
    let header = |name: &str| json!({ "alg": "ES256" }).with(name, &*hostile);
    for body in [
        claims(&[&a]).with("iss", &*hostile).signed_by(&a),
        claims(&[&a]).with("exp", &*hostile).signed_by(&a),
        claims(&[&a]).with("metadata_url", &*hostile).signed_by(&a),
        claims(&[&a]).signed_under(header("alg"), &a),
        claims(&[&a]).signed_under(header("kid"), &key()),
    ] {
        let message = Sim::trusting(&a).message(body);
        assert!(message.len() < 1000 && !message.contains(char::is_control), "{message}");
    }
}
