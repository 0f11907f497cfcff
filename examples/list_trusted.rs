//! Lists the trusted peers: `cargo run --example list_trusted -- PUBLISH_DIR`.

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
        println!("{id}\t{role}\tkeys={keys}\texpires_at={}", record.expires_at);
    }
    ExitCode::SUCCESS
}
