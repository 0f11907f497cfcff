//! Verifies a token and prints its claims:
//! `cargo run --example verify_token -- PUBLISH_DIR AUDIENCE < token.jwt`.
//!
//! The token comes on standard input, since other users can see a program's arguments.

use std::error::Error;
use std::io;
use std::process::ExitCode;

use metafresh::reader::{Audience, TrustStore};

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [publish_dir, audience] = &arguments[..] else {
        eprintln!("usage: verify_token PUBLISH_DIR AUDIENCE < TOKEN_FILE");
        return ExitCode::from(2);
    };
    if let Err(error) = verify(publish_dir, audience) {
        eprintln!("{error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

fn verify(publish_dir: &str, audience: &str) -> Result<(), Box<dyn Error>> {
    // A service opens the store once. It follows the daemon from then on.
    let store = TrustStore::open(publish_dir)?;
    let token = store.verify(io::read_to_string(io::stdin())?.trim(), Audience::Is(audience))?;
    println!("{}", serde_json::to_string(&token.claims)?);
    Ok(())
}
