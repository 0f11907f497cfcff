use super::*;

fn states(failure: &Failure) -> Vec<&'static str> {
    failure.report.links.iter().map(|link| link.state.as_str()).collect()
}

#[test]
fn report_lays_out_signers_expiry_and_changes() {
    let f = Federation::with(|f| {
        f.about_leaf.claims["exp"] = json!(NOW + 60);
        f.about_leaf.claims["metadata"] = json!({OP: {"contacts": ["a"]}});
        f.about_mid.claims["metadata_policy"] = json!({OP: {"contacts": {"add": ["b"]}}});
    });
    let stored: Report = serde_json::from_str(f.document().chain.as_ref().unwrap().get()).unwrap();
    assert_eq!(stored, f.resolve().unwrap().report);
    let [leaf, mid, anchor] = [&f.leaf, &f.mid, &f.anchor].map(|entity| &entity.header["kid"]);
    let expected = format!(
        r#" 1. verified   the configuration of "{LEAF}"
               signed with ES256 key {leaf}
               valid from 2027-01-15T08:00:00Z to 2027-01-15T09:00:00Z
 2. verified   the statement by "{MID}" about "{LEAF}"
               signed with ES256 key {mid}
               valid from 2027-01-15T08:00:00Z to 2027-01-15T08:01:00Z (expires first)
 3. verified   the statement by "{ANCHOR}" about "{MID}"
               signed with ES256 key {anchor}
               valid from 2027-01-15T08:00:00Z to 2027-01-15T09:00:00Z
 4. verified   the configuration of "{ANCHOR}"
               signed with ES256 key {anchor}
               valid from 2027-01-15T08:00:00Z to 2027-01-15T09:00:00Z
superior set openid_provider.contacts to ["a"]
policy changed openid_provider.contacts from ["a"] to ["a","b"]
"#
    );
    assert_eq!(stored.to_string(), expected);
}

#[test]
fn failure_shows_the_link_that_failed_and_how_far_validation_got() {
    let f = Federation::with(|f| f.about_mid.claims["exp"] = json!(NOW));
    let failure = f.supply(&[&f.leaf, &f.about_leaf, &f.about_mid, &f.anchor]).unwrap_err();
    assert_eq!(states(&failure), ["unchecked", "unchecked", "failed", "verified"]);
    assert_eq!(failure.report.expires_first, Some(2));
    assert!(failure.report.to_string().lines().nth(9).unwrap().contains("expired at"));
}

#[test]
fn unreadable_statement_keeps_its_place() {
    let f = Federation::with(|f| f.about_leaf.header["typ"] = json!("JWT"));
    let failure = f.supply(&[&f.leaf, &f.about_leaf, &f.about_mid]).unwrap_err();
    assert_eq!(states(&failure), ["unchecked", "failed", "unchecked"]);
}

#[test]
fn broken_policy_is_the_members_own_failure() {
    let policy = json!({OP: {"contacts": {"essential": true}}});
    let f = Federation::with(|f| f.about_mid.claims["metadata_policy"] = policy);
    let failure = f.resolve().unwrap_err();
    assert_eq!(states(&failure), ["failed", "verified", "verified", "verified"]);
    assert_eq!(failure.entity, LEAF);
}

#[test]
fn peers_text_cannot_steer_a_terminal() {
    let text = "\x1b[2J\n\u{202e}";
    let f = Federation::with(|f| f.about_leaf.claims["metadata"] = json!({OP: {text: text}}));
    let shown = f.resolve().unwrap().report.to_string();
    assert!(!shown.contains(['\x1b', '\u{202e}']));
    assert_eq!(shown.lines().count(), 13);
}

#[test]
fn secrets_reach_neither_the_record_nor_its_report() {
    let secrets = json!({"client_secret": "hush", "key": {"kty": "oct", "k": "hush"}});
    let f = Federation::with(|f| f.about_leaf.claims["metadata"] = json!({OP: secrets}));
    assert_eq!(f.resolve().unwrap().report.changes.len(), 2);
    assert!(!json!(f.document()).to_string().contains("hush"));
}

#[test]
fn report_keeps_a_bounded_number_of_changes() {
    let many: Value = (0..100).map(|n| (n.to_string(), "x".repeat(9_000))).collect();
    let f = Federation::with(|f| f.about_leaf.claims["metadata"] = json!({OP: many}));
    assert_eq!(f.resolve().unwrap().report.more_changes, 76);
    assert!(f.document().chain.as_ref().unwrap().get().len() < 8_000);
}
