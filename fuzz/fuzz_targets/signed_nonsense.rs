//! Nonsense under a trusted signature, as signed metadata and as `signed_metadata`.
#![no_main]

use libfuzzer_sys::arbitrary::Unstructured;
use metafresh::record::Kind;
use metafresh_fuzz::{ID, document, judge_checked, key_set, signer, spoil};
use serde_json::json;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let signer = signer(1);
    let mut claims = document(&signer);
    let Ok(()) = spoil(&mut claims, &mut Unstructured::new(bytes)) else { return };
    let jwt = signer.sign("JWT", &claims).unwrap();
    let judge = |kind, body: &str| judge_checked(kind, Some(key_set(&signer)), body.as_bytes());
    let unspoilt = claims == document(&signer);

    match judge(Kind::Jwt, &jwt) {
        Some(verified) => {
            assert!(verified.document().not_after.is_some());
            assert!(claims.get("iss").is_none_or(|iss| iss == ID));
            assert!(!verified.learned().signers.as_ref().unwrap().is_empty());
        }
        None => assert!(!unspoilt),
    }
    match judge(Kind::Oidc, &json!({ "issuer": ID, "signed_metadata": jwt }).to_string()) {
        Some(_) => assert_eq!(claims["issuer"], ID),
        None => assert!(!unspoilt),
    }
});
