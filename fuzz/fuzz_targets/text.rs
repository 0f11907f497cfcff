//! Any bytes decode or are refused, and text reads alike in UTF-8 and UTF-16.
#![no_main]

use metafresh::text::{Quoted, decode, printable};
use metafresh_fuzz::check_line;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(text) = decode(bytes) else { return };
    assert!(!text.contains('\r'));
    let marked = format!("\u{FEFF}{text}");
    let utf16: Vec<u8> = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
    assert_eq!(decode(&utf16).unwrap(), text);
    assert_eq!(decode(marked.as_bytes()).unwrap(), text);
    check_line(&printable(&text));
    check_line(&Quoted(&text).to_string());
});
