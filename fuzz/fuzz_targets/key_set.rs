//! Whatever is kept of a key set is canonical, and each key left out has its warning.
#![no_main]

use libfuzzer_sys::arbitrary::Unstructured;
use metafresh::trust::{Key, KeySet, Rules};
use metafresh_fuzz::{check_canonical, check_line, check_rejection, signer, spoil};
use serde_json::json;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut served = json!({ "keys": [
        signer(1).public_jwk(),
        { "kty": "RSA", "n": "_".repeat(344), "e": "AQAB", "x5c": ["MIIB"] },
        // The curve's generator.
        {
            "kty": "EC", "crv": "secp256k1",
            "x": "eb5mfvncu6xVoGKVzocLBwKb_NstzijZWfKBWxb4F5g",
            "y": "SDradyajxGVdpPv8DhEIqP0XtEimhVQZnEfQj_sQ1Lg",
        },
    ]});
    let Ok(()) = spoil(&mut served, &mut Unstructured::new(bytes)) else { return };
    let mut warnings = Vec::new();
    let parsed = KeySet::parse(&served, &Rules::default(), &mut warnings);
    let Ok(set) = parsed.inspect_err(check_rejection) else { return };
    check_canonical(&set);
    warnings.iter().for_each(|warning| check_line(warning));
    let left_out = served["keys"].as_array().unwrap().iter().filter(|k| Key::parse(k).is_err());
    assert!(warnings.len() >= left_out.count());
    for key in set.keys() {
        std::hint::black_box((key.can_verify(), key.certificate_expiry(), key.label()));
    }
});
