//! Makes the documents that a peer would publish.

use metafresh::signing::Signer;
use metafresh::trust::Algorithm;
use serde_json::{Value, json};

/// A `jwt` peer whose documents last an hour.
pub struct Publisher {
    pub id: String,
    pub key: Signer,
}

impl Publisher {
    pub fn named(name: &str) -> Self {
        Self { id: format!("https://{name}.example"), key: key() }
    }

    pub fn document(&self, issued: i64) -> String {
        self.document_with(issued, json!({}))
    }

    /// `changes` replace the usual members.
    pub fn document_with(&self, issued: i64, changes: Value) -> String {
        let mut claims = json!({ "iss": self.id, "iat": issued, "exp": issued + 3_600, "jwks": key_set(&[&self.key]) });
        claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        self.key.sign("JWT", &claims).unwrap()
    }
}

pub fn key() -> Signer {
    Signer::generate(Algorithm::Es256).unwrap()
}

pub fn kid(key: &Signer) -> String {
    key.public_jwk().unwrap()["kid"].as_str().unwrap().to_owned()
}

pub fn key_set(keys: &[&Signer]) -> Value {
    json!({ "keys": keys.iter().map(|key| key.public_jwk()).collect::<Vec<_>>() })
}

/// The `kid`s in a key set.
pub fn kids(set: &Value) -> Vec<String> {
    set["keys"]
        .as_array()
        .unwrap()
        .iter()
        .map(|key| key["kid"].as_str().unwrap().to_owned())
        .collect()
}
