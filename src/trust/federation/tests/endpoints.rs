use super::*;

fn with_endpoint(name: &str, url: &str) -> Federation {
    Federation::with(|f| f.mid.claims["metadata"] = json!({"federation_entity": {name: url}}))
}

fn fetch_url(f: &Federation) -> Result<String, crate::trust::Rejection> {
    f.mid_chain().unwrap().fetch_url("https://a.example/b&c").map(String::from)
}

#[test]
fn fetch_url_keeps_the_endpoints_query_and_encodes_the_subject() {
    let mut f = with_endpoint("federation_fetch_endpoint", "https://mid.example/f?t=1");
    let sub = "sub=https%3A%2F%2Fa.example%2Fb%26c";
    assert_eq!(fetch_url(&f).unwrap(), format!("{MID}/f?t=1&{sub}"));
    f.terms.compat = Compat::Draft;
    assert_eq!(fetch_url(&f).unwrap(), format!("{MID}/f?t=1&iss=https%3A%2F%2Fmid.example&{sub}"));
}

#[test]
fn endpoint_is_https_without_a_fragment() {
    for (url, why) in [("http://mid.example/f", "allow_http"), ("https://h/f#x", "fragment")] {
        let f = with_endpoint("federation_fetch_endpoint", url);
        assert_failed(fetch_url(&f), Code::Malformed, why);
    }
}

#[test]
fn endpoints_come_from_the_entitys_own_configuration() {
    let mut f = with_endpoint("federation_list_endpoint", "https://mid.example/list");
    f.about_mid.claims["metadata"] = json!({"federation_entity": {
        "federation_list_endpoint": ANCHOR, "federation_fetch_endpoint": ANCHOR,
    }});
    let list_url = f.mid_chain().unwrap().list_url().unwrap().unwrap();
    assert_eq!(list_url.as_str(), "https://mid.example/list");
    assert_failed(fetch_url(&f), Code::NoChain, "no federation_fetch_endpoint");
    assert_eq!(f.leaf_chain().unwrap().list_url(), Ok(None));
}

#[test]
fn list_drops_repeats_and_counts_what_is_no_identifier() {
    let listing = parse_list(json!([MID, "junk", LEAF, MID]).to_string().as_bytes(), 2).unwrap();
    assert_eq!(listing, Listing { ids: [MID, LEAF].map(String::from).into(), skipped: 1 });
}

#[test]
fn list_is_a_bounded_array_of_strings() {
    assert_failed(parse_list(json!([MID, LEAF]).to_string().as_bytes(), 1), Code::TooLarge, "1");
    for body in ["{}", "[1]", "[] []", "<html>", ""] {
        assert_failed(parse_list(body.as_bytes(), 9), Code::Malformed, "array of strings");
    }
}

#[test]
fn only_a_json_not_found_is_a_withdrawal() {
    let withdraws = |status, body: &str| is_not_found(status, body.as_bytes(), &Rules::default());
    assert!(withdraws(404, r#"{"error": "not_found"}"#));
    assert!(!withdraws(404, "<h1>not_found</h1>"));
    assert!(!withdraws(404, r#"{"error": "invalid_request"}"#));
    assert!(!withdraws(503, r#"{"error": "not_found"}"#));
}
