use super::*;

/// What the parameter `name` of a client becomes under two superiors. Null stands for its absence.
fn outcome(name: &str, upper: &Value, lower: &Value, own: &Value) -> Value {
    let policy = |operators| Policy::parse(&json!({RP: {name: operators}}));
    let own = Some((name.to_owned(), own.clone())).filter(|_| !own.is_null());
    let merged = policy(upper).and_then(|upper| upper.merged(&policy(lower)?));
    match merged.and_then(|merged| merged.apply(RP, own.into_iter().collect())) {
        Ok(resolved) => resolved.get(name).cloned().unwrap_or_default(),
        Err(rejection) => json!(rejection.code()),
    }
}

/// Each row is the upper policy, the lower one, the entity's own value and the outcome.
#[track_caller]
fn assert_rows(name: &str, rows: Value) {
    for row in rows.as_array().unwrap() {
        assert_eq!(outcome(name, &row[0], &row[1], &row[2]), row[3], "{row}");
    }
}

#[test]
fn each_operator_acts_on_a_present_and_an_absent_parameter() {
    let rows = json!([
        [{"value": "a"}, {}, "b", "a"],
        [{"value": false}, {}, null, false],
        [{"value": null}, {}, "b", null],
        [{"add": ["a", "b"]}, {}, ["b"], ["b", "a"]],
        [{"add": ["a"]}, {}, null, ["a"]],
        [{"add": ["a"]}, {}, "a", "invalid_metadata"],
        [{"default": 1}, {}, 2, 2],
        [{"default": 1}, {}, null, 1],
        [{"one_of": ["a"]}, {}, "a", "a"],
        [{"one_of": ["a"]}, {}, "b", "invalid_metadata"],
        [{"one_of": ["a"]}, {}, null, null],
        [{"subset_of": ["a", "b"]}, {}, ["b", "c"], ["b"]],
        [{"subset_of": ["a"], "essential": true}, {}, ["c"], []],
        [{"subset_of": ["a"]}, {}, "a", "invalid_metadata"],
        [{"superset_of": ["a"]}, {}, ["a", "b"], ["a", "b"]],
        [{"superset_of": ["a"]}, {}, ["b"], "invalid_metadata"],
        [{"superset_of": ["a"]}, {}, null, null],
        [{"essential": true}, {}, null, "invalid_metadata"],
        [{"default": ["a", "b"], "subset_of": ["a"]}, {}, null, ["a"]],
        [{"regexp": 1}, {}, "a", "a"],
    ]);
    assert_rows("p", rows);
}

#[test]
fn subordinate_can_only_narrow() {
    let rows = json!([
        [{"value": ["a", "b"]}, {"value": ["b", "a"]}, null, ["a", "b"]],
        [{"value": "a"}, {"value": "b"}, null, "invalid_policy"],
        [{"default": "a"}, {"default": "b"}, null, "invalid_policy"],
        [{"add": ["a"]}, {"add": ["b"]}, null, ["a", "b"]],
        [{"one_of": ["a"]}, {"one_of": ["a", "b"]}, "b", "invalid_metadata"],
        [{"one_of": ["a"]}, {"one_of": ["b"]}, null, "invalid_policy"],
        [{"subset_of": ["a"]}, {"subset_of": ["b"]}, ["a", "b"], []],
        [{"superset_of": ["a"]}, {"superset_of": ["b"]}, ["b"], "invalid_metadata"],
        [{"essential": true}, {"essential": false}, null, "invalid_metadata"],
    ]);
    assert_rows("p", rows);
}

#[test]
fn conflicting_pairs_are_invalid_in_one_policy_or_across_two() {
    let pairs = json!([
        [{"one_of": ["a"]}, {"add": ["a"]}],
        [{"one_of": ["a"]}, {"subset_of": ["a"]}],
        [{"one_of": ["a"]}, {"superset_of": ["a"]}],
        [{"value": ["a"]}, {"add": ["b"]}],
        [{"value": "a"}, {"add": ["a"]}],
        [{"value": null}, {"default": "a"}],
        [{"value": null}, {"add": []}],
        [{"value": null}, {"essential": true}],
        [{"value": null}, {"superset_of": ["a"]}],
        [{"value": "a"}, {"one_of": ["b"]}],
        [{"value": ["a"]}, {"subset_of": ["b"]}],
        [{"value": ["a"]}, {"superset_of": ["b"]}],
        [{"add": ["a"]}, {"subset_of": ["b"]}],
        [{"subset_of": ["a"]}, {"superset_of": ["b"]}],
    ]);
    for pair in pairs.as_array().unwrap() {
        let (a, b) = (&pair[0], &pair[1]);
        let both = [a, b].into_iter().flat_map(|p| p.as_object().unwrap().clone()).collect();
        for (upper, lower) in [(a, b), (b, a), (&both, &json!({}))] {
            assert_eq!(outcome("p", upper, lower, &Value::Null), "invalid_policy", "{pair}");
        }
    }
}

#[test]
fn operands_of_the_wrong_type_are_invalid() {
    let bad = json!([{"add": "a"}, {"one_of": [null]}, {"default": null}, {"essential": 1}, []]);
    for operators in bad.as_array().unwrap() {
        assert_eq!(outcome("p", operators, &json!({}), &Value::Null), "invalid_policy");
    }
}

#[test]
fn scope_is_a_set_of_words() {
    let rows = json!([
        [{"subset_of": ["openid", "email"]}, {}, "openid  phone email", "openid email"],
        [{"default": ["openid"]}, {"add": ["email"]}, "phone", "phone email"],
        [{"value": "openid email"}, {"superset_of": ["email"]}, null, "openid email"],
        [{"superset_of": ["openid"]}, {}, "openid_x", "invalid_metadata"],
    ]);
    assert_rows("scope", rows);
}

refused! {
    critical_operator_is_refused_even_if_unused:
        |f| f.about_mid.claims["metadata_policy_crit"] = json!(["regexp"]) => InvalidPolicy, "regexp";
    conflict_in_a_type_that_the_member_lacks_voids_the_chain: |f| {
        f.about_mid.claims["metadata_policy"] = json!({RP: {"p": {"value": 1}}});
        f.about_leaf.claims["metadata_policy"] = json!({RP: {"p": {"value": 2}}});
    } => InvalidPolicy, "different values";
    policy_cannot_give_a_provider_another_issuer:
        |f| f.about_leaf.claims["metadata_policy"] = json!({OP: {"issuer": {"value": MID}}})
        => IdentityMismatch, "issuer";
    superiors_metadata_is_subject_to_the_policy: |f| {
        f.about_mid.claims["metadata_policy"] = json!({OP: {"p": {"one_of": ["a"]}}});
        f.about_leaf.claims["metadata"] = json!({OP: {"p": "b"}});
    } => InvalidMetadata, r#"one_of ["a"], but is "b""#;
}

#[test]
fn only_the_immediate_superiors_metadata_applies_and_only_to_declared_types() {
    let mut f = Federation::with(|f| f.leaf.claims["metadata"] = json!({RP: {"a": [1], "b": 1}}));
    f.about_leaf.claims["metadata"] = json!({RP: {"a": [2]}, OP: {"issuer": LEAF}});
    f.about_mid.claims["metadata"] = json!({RP: {"b": 3}});
    f.about_mid.claims["metadata_policy"] = json!({OP: {"issuer": {"value": LEAF}}});
    assert_eq!(f.metadata(), json!({RP: {"a": [2], "b": 1}}));
}

#[test]
fn name_repeated_at_any_level_is_invalid() {
    let about = Federation::new().about_leaf;
    for policy in [
        r#"{"t": {}}, "metadata_policy": {}"#,
        r#"{"t": {}, "\u0074": {}}"#,
        r#"{"t": {"p": {}, "p": {}}}"#,
        r#"{"t": {"p": {"essential": true, "essential": false}}}"#,
    ] {
        let payload =
            format!(r#"{{"metadata_policy": {policy}, {}"#, &about.claims.to_string()[1..]);
        let jwt = about.signer.sign_bytes(&about.header, payload.as_bytes()).unwrap();
        let parsed = Subordinate::parse(MID, LEAF, jwt.as_bytes(), &Rules::default());
        assert_failed(parsed, Code::InvalidPolicy, "repeats a name");
    }
}
