//! Peers cannot aim us inward. The guard is a pure function: nothing here is dialled.

use super::fixture::*;
use crate::trust::address::{Dial, check, check_typed, is_allowed};

fn dial(url: &str, typed: &str) -> Option<Dial> {
    check(&url.parse().unwrap(), typed.parse().ok().as_ref(), &[]).ok()
}

#[test]
fn special_ranges_are_refused_from_edge_to_edge() {
    let edges = "0.0.0.0 0.255.255.255 10.0.0.0 10.255.255.255 100.64.0.0 100.127.255.255 \
        127.0.0.1 127.255.255.255 168.63.129.16 169.254.0.0 169.254.255.255 172.16.0.0 \
        172.31.255.255 192.0.0.255 192.0.2.1 192.88.99.1 192.168.0.0 192.168.255.255 198.18.0.0 \
        198.19.255.255 198.51.100.1 203.0.113.1 224.0.0.0 240.0.0.0 255.255.255.255 \
        :: ::1 fc00:: fdff::1 fe80::1 fec0::1 ff02::1 100::1 2001::1 2001:db8::1 3fff::1";
    for address in edges.split_whitespace() {
        assert!(!is_allowed(address.parse().unwrap(), &[]), "{address}");
    }
}

#[test]
fn their_public_neighbours_are_allowed() {
    let neighbours = "1.0.0.0 9.255.255.255 11.0.0.0 100.63.255.255 100.128.0.0 128.0.0.0 \
        168.63.129.17 169.255.0.0 172.15.255.255 172.32.0.0 192.169.0.0 198.20.0.0 223.255.255.255 \
        2001:200::1 2001:db9::1 2a00::1 ::ffff:11.0.0.1 64:ff9b::11.0.0.1";
    for address in neighbours.split_whitespace() {
        assert!(is_allowed(address.parse().unwrap(), &[]), "{address}");
    }
}

#[test]
fn private_address_cannot_hide_inside_ipv6() {
    for address in
        ["::ffff:10.0.0.1", "::10.0.0.1", "64:ff9b::10.0.0.1", "64:ff9b:1::a00:1", "2002:a00:1::"]
    {
        assert!(!is_allowed(address.parse().unwrap(), &[]), "{address}");
    }
}

#[test]
fn allow_networks_admits_those_networks_alone() {
    let allowed = ["10.1.0.0/16".parse().unwrap(), "fd00::/16".parse().unwrap()];
    let verdicts = ["10.1.2.3", "::ffff:10.1.2.3", "fd00::1", "10.2.0.0", "fd01::1"]
        .map(|address| is_allowed(address.parse().unwrap(), &allowed));
    assert_eq!(verdicts, [true, true, true, false, false]);
}

#[test]
fn every_spelling_of_a_literal_address_is_judged() {
    for host in ["127.1", "2130706433", "0x7f000001", "0177.0.0.1", "127.0.0.1.", "[::ffff:7f00:1]"]
    {
        assert_eq!(dial(&format!("https://{host}/"), URL), None, "{host}");
    }
}

#[test]
fn host_names_are_left_to_be_judged_when_dialled() {
    for url in ["https://keys.example/", "https://localhost/", "https://peer.example:8443/"] {
        assert_eq!(dial(url, URL), Some(Dial::Guarded), "{url}");
    }
}

#[test]
fn exemption_needs_the_typed_scheme_host_and_port() {
    let typed = "http://10.0.0.1/metadata";
    assert_eq!(dial("http://10.0.0.1:80/keys", typed), Some(Dial::Anywhere));
    for url in
        ["http://10.0.0.1:81/", "http://10.0.0.2/", "https://10.0.0.1:80/", "blob:http://10.0.0.1/"]
    {
        assert_eq!(dial(url, typed), None, "{url}");
    }
}

#[test]
fn supplied_url_is_https_and_holds_no_user() {
    for url in ["http://peer.example/", "ftp://keys.example/", "data:,", "https://me@peer.example/"]
    {
        assert_eq!(dial(url, URL), None, "{url}");
    }
}

#[test]
fn refusal_names_the_setting_and_hides_what_may_be_secret() {
    let message = |url: &str| check(&url.parse().unwrap(), None, &[]).unwrap_err().to_string();
    assert_says(message("https://10.0.0.1/"), &["10.0.0.1", "allow_networks"]);
    assert!(!message("https://me:hunter2@10.0.0.1/?token=hunter2#hunter2").contains("hunter2"));
}

#[test]
fn typed_url_may_point_anywhere_but_http_needs_loopback_or_leave() {
    for (url, by_default, with_allow_http) in [
        ("https://10.0.0.1/", true, true),
        ("http://127.0.0.1:8080/", true, true),
        ("http://[::1]/", true, true),
        ("http://localhost/", true, true),
        ("http://localhost.example/", false, true),
        ("http://10.0.0.1/", false, true),
        ("file:///metadata", false, false),
        ("https://me:pw@peer.example/", false, false),
    ] {
        let verdicts = [false, true].map(|allow| check_typed(&url.parse().unwrap(), allow).is_ok());
        assert_eq!(verdicts, [by_default, with_allow_http], "{url}");
    }
}

#[test]
fn jwks_uri_is_guarded_for_every_kind() {
    let document = discovery().with("resource", ID).with("exp", NOW + 60);
    let inward = document.with("jwks_uri", "https://10.0.0.1/keys");
    for kind in [Kind::Json, Kind::Oidc, Kind::Oauth, Kind::Resource] {
        assert_eq!(Sim::new(kind).code(inward.to_string()), "address_forbidden", "{kind}");
    }
    let secret = secret();
    assert_eq!(Sim::trusting(&secret).code(inward.signed_by(&secret)), "address_forbidden");
}
