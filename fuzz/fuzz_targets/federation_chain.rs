//! A supplied trust chain whose statements are validly signed nonsense.
#![no_main]

use libfuzzer_sys::arbitrary::{Result, Unstructured};
use metafresh::trust::Rules;
use metafresh::trust::federation::{Compat, Terms, verify_chain};
use metafresh_fuzz::{
    ANCHOR, ID, INTERMEDIATE, NOW, check_rejection, jwks, key_set, settle, signer, spoil,
};
use serde_json::{Value, json};

const ENTITIES: [&str; 3] = [ID, INTERMEDIATE, ANCHOR];
/// The issuer and subject of each statement, leaf first.
const LINKS: [(u8, u8); 4] = [(0, 0), (1, 0), (2, 1), (2, 2)];

fn statement((issuer, subject): (u8, u8)) -> Value {
    let mut claims = match (issuer, subject) {
        (0, _) => json!({
            "authority_hints": [INTERMEDIATE],
            "metadata": {
                "openid_provider": { "issuer": ID, "jwks": jwks(&signer(9)) },
                "openid_relying_party": { "scope": "a b" },
            },
        }),
        (_, 2) => json!({ "trust_mark_issuers": { ID: [ANCHOR] } }),
        _ => json!({
            "constraints": {
                "max_path_length": 1,
                "naming_constraints": { "permitted": [".example"] },
            },
            "metadata_policy": { "openid_relying_party": { "scope": { "subset_of": ["a"] } } },
        }),
    };
    claims["iss"] = ENTITIES[usize::from(issuer)].into();
    claims["sub"] = ENTITIES[usize::from(subject)].into();
    (claims["iat"], claims["exp"]) = (NOW.into(), (NOW + 60).into());
    claims["jwks"] = jwks(&signer(subject));
    claims
}

fn run(mut input: Unstructured<'_>) -> Result<()> {
    let mut terms = Terms::new(key_set(&signer(2)));
    terms.compat = *input.choose(Compat::ALL)?;
    let mut statements = LINKS.map(statement);
    for claims in &mut statements {
        spoil(claims, &mut input)?;
    }
    let sign = |((issuer, _), claims)| signer(issuer).sign("entity-statement+jwt", claims).unwrap();
    let chain = Value::from_iter(LINKS.into_iter().zip(&statements).map(sign)).to_string();
    match verify_chain(chain.as_bytes(), &terms, &Rules::default(), NOW) {
        Ok(resolved) => {
            assert!(statements.iter().all(|claims| claims["exp"].as_f64() > Some(NOW as f64)));
            assert!(statements.windows(2).all(|pair| pair[0]["iss"] == pair[1]["sub"]));
            settle(resolved.verdict);
        }
        Err(failure) => {
            assert_ne!(statements, LINKS.map(statement), "{}", failure.rejection);
            check_rejection(&failure.rejection);
        }
    }
    Ok(())
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    // An error only means that the input ran out.
    let _ = run(Unstructured::new(bytes));
});
