//! Only a verified JWT moves a peer.

use super::fixture::*;

const NEW_URL: &str = "https://new.example/metadata";

fn location(sim: &Sim) -> &str {
    sim.known.location(&sim.peer).as_str()
}

fn moving_to(url: &str, signer: &Signer) -> String {
    claims(&[signer]).with("metadata_url", url).signed_by(signer)
}

#[test]
fn verified_document_moves_the_peer_and_there_is_no_falling_back() {
    let a = key();
    let mut sim = Sim::trusting(&a);
    sim.accept(moving_to(NEW_URL, &a));
    assert_eq!(location(&sim), NEW_URL);
    sim.accept(claims(&[&a]).signed_by(&a));
    assert_eq!(location(&sim), NEW_URL);
    sim.accept(moving_to(URL, &a));
    assert_eq!(location(&sim), URL);
}

#[test]
fn naming_the_current_url_is_no_move() {
    let a = key();
    let mut sim = Sim::trusting(&a);
    sim.accept(moving_to(URL, &a));
    assert_eq!(sim.known.moved_to, None);
}

#[test]
fn metadata_endpoint_alone_never_moves_a_peer() {
    let a = key();
    let mut sim = Sim::trusting(&a);
    let nested = claims(&[&a]).with("metadata", json!({ "endpoint": NEW_URL }));
    sim.accept(nested.with("metadata/endpoint", NEW_URL).signed_by(&a));
    assert_eq!(location(&sim), URL);
}

#[test]
fn unsigned_document_never_moves_a_peer() {
    for kind in [Kind::Json, Kind::Oidc, Kind::Oauth] {
        let mut sim = Sim::new(kind);
        sim.accept(discovery().with("metadata_url", NEW_URL).to_string());
        assert_eq!(sim.known, Learned::default(), "{kind}");
    }
}

#[test]
fn move_to_a_forbidden_url_rejects_the_whole_document() {
    let a = key();
    for url in ["http://new.example/", "file:///metadata", "https://10.0.0.1/", "https://[::1]/"] {
        assert_eq!(Sim::trusting(&a).code(moving_to(url, &a)), "address_forbidden", "{url}");
    }
}

#[test]
fn move_to_what_is_no_url_is_malformed() {
    let a = key();
    for url in ["/relative", "", &format!("{NEW_URL}/{}", "a".repeat(8000))] {
        assert_eq!(Sim::trusting(&a).code(moving_to(url, &a)), "malformed");
    }
}

#[test]
fn peer_may_move_into_an_allowed_network() {
    let a = key();
    let mut sim = Sim::trusting(&a);
    sim.rules.allow_networks = vec!["10.0.0.0/8".parse().unwrap()];
    assert_eq!(sim.code(moving_to("https://10.0.0.1/", &a)), "ok");
}

#[test]
fn only_an_origin_that_the_operator_typed_is_exempt() {
    let a = key();
    let (inside, next_door) = ("http://10.0.0.1/a", moving_to("http://10.0.0.1/b", &a));
    let mut sim = Sim::trusting(&a);
    sim.known.moved_to = inside.parse().ok();
    assert_eq!(sim.code(&next_door), "address_forbidden");
    sim.peer.metadata_url = inside.parse().unwrap();
    assert_eq!(sim.code(&next_door), "ok");
    sim.peer.typed = false;
    assert_eq!(sim.code(&next_door), "address_forbidden");
    sim.known.placed_at = inside.parse().ok();
    assert_eq!(sim.code(&next_door), "ok");
}
