//! Nothing expired is trusted, and there is no going back.

use super::fixture::*;

fn code_with(claim: &str, value: impl Into<Value>) -> &'static str {
    let a = key();
    Sim::trusting(&a).code(claims(&[&a]).with(claim, value).signed_by(&a))
}

#[test]
fn signed_document_lasts_until_exp_with_no_leeway() {
    assert_eq!(code_with("exp", NOW + 1), "ok");
    assert_eq!(code_with("exp", NOW), "expired");
}

#[test]
fn signed_document_needs_exp() {
    let a = key();
    assert_eq!(Sim::trusting(&a).code(claims(&[&a]).without("exp").signed_by(&a)), "no_expiry");
}

#[test]
fn iat_and_nbf_may_be_a_minute_ahead_and_no_more() {
    for claim in ["iat", "nbf"] {
        let codes = [10, 60, 61].map(|ahead| code_with(claim, NOW + ahead));
        assert_eq!(codes, ["ok", "ok", "not_yet_valid"], "{claim}");
    }
}

#[test]
fn fractional_times_are_rounded_down() {
    let a = key();
    let claims = claims(&[&a]).with("exp", 1_770_330_040.93).with("iat", 1_770_000_010.43);
    let document = Sim::trusting(&a).accept(claims.signed_by(&a));
    assert_eq!((document.issued_at, document.not_after), (Some(NOW + 10), Some(1_770_330_040)));
}

#[test]
fn time_that_is_not_a_number_is_malformed() {
    for claim in ["exp", "iat", "nbf"] {
        for value in [json!("1770003600"), json!(null), json!([1])] {
            assert_eq!(code_with(claim, value), "malformed", "{claim}");
        }
    }
}

#[test]
fn absurd_times_are_cut_to_the_calendar() {
    let a = key();
    let claims = claims(&[&a]).with("exp", 1e300).with("iat", i64::MIN);
    let document = Sim::trusting(&a).accept(claims.signed_by(&a));
    assert_eq!((document.issued_at, document.not_after), (Some(0), Some(253_402_300_799)));
}

#[test]
fn serving_a_document_again_does_not_extend_its_exp() {
    let a = key();
    let document = Sim::trusting(&a).accept(claims(&[&a]).signed_by(&a));
    assert_eq!(reconfirm(&document, NOW + 3599), Ok(()));
    assert_eq!(reconfirm(&document, NOW + 3600).unwrap_err().code(), Code::Expired);
}

#[test]
fn unsigned_document_cannot_set_its_own_lifetime() {
    let document = Sim::new(Kind::Json).accept(claims(&[]).to_string());
    assert_eq!((document.trust, document.issued_at, document.not_after), (Trust::Tls, None, None));
    assert_eq!(reconfirm(&document, NOW + 9999), Ok(()));
}

#[test]
fn older_iat_is_a_rollback_and_an_equal_one_is_not() {
    let a = key();
    let mut sim = Sim::trusting(&a);
    sim.accept(claims(&[&a]).signed_by(&a));
    let codes = [-1, 0, 1].map(|by| sim.code(claims(&[&a]).with("iat", NOW + by).signed_by(&a)));
    assert_eq!(codes, ["rollback", "ok", "ok"]);
}

#[test]
fn iat_may_be_missing_only_until_one_was_seen() {
    let a = key();
    let mut sim = Sim::trusting(&a);
    let undated = claims(&[&a]).without("iat").signed_by(&a);
    sim.accept(&undated);
    sim.accept(claims(&[&a]).signed_by(&a));
    assert_eq!(sim.code(&undated), "rollback");
    assert_says(sim.message(&undated), &["iat is missing", "forget"]);
}

#[test]
fn rollback_mark_outlives_the_document_that_set_it() {
    let a = key();
    let mut sim = Sim::trusting(&a);
    let long_lived = claims(&[&a]).with("iat", NOW - 1).with("exp", NOW + 99_999).signed_by(&a);
    sim.accept(&long_lived);
    sim.accept(claims(&[&a]).signed_by(&a));
    sim.now += 7200;
    assert_eq!(sim.code(long_lived), "rollback");
}
