//! Nothing verifies under a key that did not sign it, whatever its header says.
#![no_main]

use libfuzzer_sys::arbitrary::Unstructured;
use metafresh::trust::{Jws, Secret};
use metafresh_fuzz::{check_rejection, key_set, signer, spoil};
use serde_json::json;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let keys = key_set(&signer(1)).keys();
    let mut header = json!({ "alg": "EdDSA", "kid": keys[0].kid() });
    let mut input = Unstructured::new(bytes);
    let Ok(()) = spoil(&mut header, &mut input) else { return };
    let forged = signer(2).sign_bytes(&header, input.take_rest()).unwrap();
    for compact in [bytes, forged.as_bytes()] {
        let Ok(jws) = Jws::parse(compact).inspect_err(check_rejection) else { continue };
        jws.claims(8).err().inspect(check_rejection);
        check_rejection(&jws.verify(&keys, Some(&Secret::new([7; 32]))).unwrap_err());
    }
});
