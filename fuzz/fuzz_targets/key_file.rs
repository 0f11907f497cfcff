//! A key file yields signing keys or one line of error. The input is tried as text, and as the
//! DER inside each kind of PEM block.
#![no_main]

use metafresh::trust::{Key, parse_key_file};
use metafresh_fuzz::{check_canonical, check_line};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let blocks = ["PUBLIC KEY", "RSA PUBLIC KEY", "CERTIFICATE"]
        .map(|tag| pem::encode(&pem::Pem::new(tag, bytes)));
    for text in blocks.into_iter().chain([String::from_utf8_lossy(bytes).into_owned()]) {
        match parse_key_file(&text) {
            Ok(set) => {
                check_canonical(&set);
                assert!(!set.is_empty() && set.keys().iter().all(Key::can_verify));
            }
            Err(error) => check_line(&error.to_string()),
        }
    }
});
