use super::*;

/// Defines tests of a form that strict terms refuse, naming the option, and draft terms accept.
macro_rules! draft_only {
    ($($name:ident: $change:expr;)+) => {$(
        #[test]
        fn $name() {
            let mut f = Federation::with($change);
            f.assert_refused(Code::Malformed, "compat = \"draft\"");
            f.terms.compat = Compat::Draft;
            f.assert_trusted();
        }
    )+};
}

draft_only! {
    constraints_in_a_configuration: |f| f.anchor.claims["constraints"] = json!({"max_path_length": 1});
    constraints_as_a_string: |f| f.about_leaf.claims["constraints"] = json!("{}");
    source_endpoint_in_a_configuration: |f| f.leaf.claims["source_endpoint"] = json!(MID);
    hints_in_a_subordinate_statement: |f| f.about_leaf.claims["authority_hints"] = json!([MID]);
    marks_in_a_subordinate_statement: |f| f.about_mid.claims["trust_marks"] = json!([]);
    mark_issuers_in_a_subordinate_statement: |f| f.about_mid.claims["trust_mark_issuers"] = json!({});
    empty_hints: |f| f.anchor.claims["authority_hints"] = json!([]);
    empty_crit: |f| f.leaf.claims["crit"] = json!([]);
    standard_operator_as_critical: |f| f.about_mid.claims["metadata_policy_crit"] = json!(["add"]);
    audience: |f| f.about_leaf.claims["aud"] = json!(LEAF);
    string_among_the_entity_types: |f| f.about_leaf.claims["metadata"] = json!({"extra": "text"});
    null_parameter: |f| f.leaf.claims["metadata"][OP]["logo_uri"] = json!(null);
    federation_entity_among_the_allowed_types: |f| {
        f.about_mid.claims["constraints"] = json!({"allowed_entity_types": [OP, "federation_entity"]});
    };
    mark_typed_by_id: |f| {
        let mark = Unsigned::new("trust-mark+jwt", &f.mid.signer, json!({"id": "t"}));
        f.leaf.claims["trust_marks"] = json!([{"id": "t", "trust_mark": mark.jwt()}]);
    };
}

refused! {
    constraints_in_a_configuration_still_bind: |f| {
        f.terms.compat = Compat::Draft;
        f.anchor.claims["constraints"] = json!({"max_path_length": 0});
    } => Constraint, "max_path_length";
    constraints_in_a_string_still_bind: |f| {
        f.terms.compat = Compat::Draft;
        f.about_mid.claims["constraints"] = json!(r#"{"max_path_length": 0}"#);
    } => Constraint, "max_path_length";
    drafts_name_for_critical_operators_still_binds: |f| {
        f.terms.compat = Compat::Draft;
        f.about_mid.claims["policy_language_crit"] = json!(["regexp"]);
    } => InvalidPolicy, "regexp";
}

#[test]
fn drafts_name_for_allowed_types_binds_only_under_draft_terms() {
    let mut f = Federation::new();
    f.about_mid.claims["constraints"] = json!({"allowed_leaf_entity_types": [RP]});
    assert_eq!(f.metadata(), f.leaf.claims["metadata"]);
    f.terms.compat = Compat::Draft;
    assert_eq!(f.metadata(), json!({}));
}
