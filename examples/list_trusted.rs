//! Lists the trusted peers: `cargo run --example list_trusted -- PUBLISH_DIR`.

use std::io::{self, Write};
use std::process::ExitCode;

use metafresh::reader::TrustStore;

fn main() -> ExitCode {
    let Some(publish_dir) = std::env::args_os().nth(1) else {
        eprintln!("usage: list_trusted PUBLISH_DIR");
        return ExitCode::from(2);
    };
    let store = match TrustStore::open(publish_dir) {
        Ok(store) => store,
        Err(error) => {
            eprintln!("{error}");
            return ExitCode::FAILURE;
        }
    };
    for record in store.records() {
        let (id, role, keys) = (record.id.escape_debug(), record.role, record.jwks.keys().len());
        let line = format!("{id}\t{role}\tkeys={keys}\texpires_at={}", record.expires_at);
        // A reader such as `head` may close the pipe.
        if writeln!(io::stdout(), "{line}").is_err() {
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}
