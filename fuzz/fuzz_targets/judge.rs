//! Every kind judges raw bytes and spoilt documents, none of which passes for signed.
#![no_main]

use libfuzzer_sys::arbitrary::Unstructured;
use metafresh::record::{Kind, Trust};
use metafresh::trust::Learned;
use metafresh_fuzz::{document, judge_checked, signer, spoil};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut input = Unstructured::new(bytes);
    let mut document = document(&signer(1));
    let Ok(&kind) = input.choose(Kind::ALL) else { return };
    let Ok(()) = spoil(&mut document, &mut input) else { return };
    for body in [document.to_string().as_bytes(), input.take_rest()] {
        if let Some(verified) = judge_checked(kind, None, body) {
            assert!(!matches!(kind, Kind::Jwt | Kind::Federation));
            assert_eq!(verified.document().trust, Trust::Tls);
            assert_eq!(verified.learned(), &Learned::default());
        }
    }
});
