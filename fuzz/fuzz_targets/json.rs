//! The bounded parser agrees with serde_json, and never passes its limit.
#![no_main]

use metafresh::trust::json;
use serde_json::Value;

fn depth(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        Value::Object(members) => 1 + members.values().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    match json::parse(bytes, 4) {
        Ok(value) => {
            assert!(depth(&value) <= 4);
            assert_eq!(value, serde_json::from_slice::<Value>(bytes).unwrap());
        }
        Err(rejection) => metafresh_fuzz::check_rejection(&rejection),
    }
});
