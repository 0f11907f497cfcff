//! The least that any Rust program must do: read each key, fetch and verify. It stores nothing.

use std::path::Path;

use anyhow::Result;
use futures_util::{StreamExt, TryStreamExt, stream};
use jsonwebtoken::{Algorithm, DecodingKey, Validation};

const AT_ONCE: usize = 64;

#[tokio::main]
pub async fn run(folder: &Path, port: &str) -> Result<()> {
    let authority = reqwest::Certificate::from_pem(&std::fs::read(folder.join("ca.pem"))?)?;
    let client = reqwest::Client::builder().no_proxy().tls_certs_only([authority]).build()?;
    let verify = |peer| {
        let (key_file, request) = (
            folder.join(format!("keys/{peer}")),
            client.get(format!("https://127.0.0.1:{port}/{peer}")),
        );
        tokio::spawn(async move {
            let key = DecodingKey::from_jwk(&serde_json::from_slice(&std::fs::read(key_file)?)?)?;
            let document = request.send().await?.error_for_status()?.bytes().await?;
            let claims = jsonwebtoken::decode::<serde_json::Value>(
                &document,
                &key,
                &Validation::new(Algorithm::ES256),
            )?
            .claims;
            anyhow::ensure!(claims["iss"] == crate::lab::id(peer));
            Ok(1)
        })
    };
    let peers =
        stream::iter(0..crate::PEERS).map(verify).buffer_unordered(AT_ONCE).map(|joined| joined?);
    println!("{} verified", peers.try_fold(0, async |sum, one| Ok(sum + one)).await?);
    Ok(())
}
