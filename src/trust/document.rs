//! What a verdict yields: the accepted document, and what it teaches about the next one.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use url::Url;

use super::federation::SignedKeys;
use super::{Digest, KeySet, Peer, Rejection, Rules, UnixTime};
use crate::record::{Role, Trust};

/// An accepted document with its keys.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Document {
    pub trust: Trust,
    pub role: Role,
    pub metadata: Box<RawValue>,
    /// A hash of the metadata, less its keys and the members that every renewal changes.
    pub content: Digest,
    pub jwks: KeySet,
    /// Where `jwks` came from, if it is fetched apart from the metadata.
    pub keys_url: Option<Url>,
    pub issued_at: Option<UnixTime>,
    /// The signed expiry.
    pub not_after: Option<UnixTime>,
    pub warnings: Vec<String>,
    pub key_warnings: Vec<String>,
    /// Read once here, so that a status need not parse any.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) certificates: Vec<super::Certificate>,
    /// For a federation member, its trust chain link by link.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub chain: Option<Box<RawValue>>,
}

/// What outlives a document, and decides whether the next one is accepted.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Learned {
    /// The keys that may sign the next document, in place of the configured ones.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub signers: Option<KeySet>,
    /// The newest `iat` accepted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub newest_iat: Option<UnixTime>,
    /// For a federation member, the newest `iat` accepted in each issuer's statement about it.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub statement_iats: BTreeMap<String, UnixTime>,
    /// For a federation member, the newest `iat` accepted in its signed key set.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key_set_iat: Option<UnixTime>,
    /// Where a verified document moved the peer.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub moved_to: Option<Url>,
    /// Where the operator moved it with `relocate`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub placed_at: Option<Url>,
}

impl Document {
    fn set_keys(&mut self, jwks: KeySet, warnings: Vec<String>) {
        self.certificates = super::Certificate::all_in(&jwks);
        (self.jwks, self.key_warnings) = (jwks, super::draft::capped(warnings));
    }
}

impl Learned {
    /// Where the next request goes.
    pub fn location<'a>(&'a self, peer: &'a Peer) -> &'a Url {
        self.moved_to.as_ref().or(self.placed_at.as_ref()).unwrap_or(&peer.metadata_url)
    }

    /// The operator's own URL for this peer, whose origin the address guard exempts.
    pub fn typed_url<'a>(&'a self, peer: &'a Peer) -> Option<&'a Url> {
        self.placed_at.as_ref().or(peer.typed.then_some(&peer.metadata_url))
    }
}

/// A document that passed.
#[derive(Debug)]
pub enum Verdict {
    Verified(Verified),
    /// Its keys are at another URL. Metadata and keys are accepted together or not at all.
    AwaitingKeys(AwaitingKeys),
}

/// Proof that the trust core accepted a document.
#[derive(Clone, Debug)]
pub struct Verified {
    pub(super) document: Arc<Document>,
    pub(super) learned: Box<Learned>,
}

impl Verified {
    pub fn document(&self) -> &Arc<Document> {
        &self.document
    }

    pub fn learned(&self) -> &Learned {
        &self.learned
    }
}

/// Accepted metadata whose key set has yet to be fetched.
#[derive(Debug)]
pub struct AwaitingKeys {
    pub(super) url: Url,
    pub(super) rest: Verified,
    /// Set if the key set is a JWT, as at a federation member's `signed_jwks_uri`.
    pub(super) signed: Option<Box<SignedKeys>>,
}

impl AwaitingKeys {
    /// The same step for an accepted document that was served again, if it has keys elsewhere.
    /// A federation member has no such shortcut: only its chain says who signs its keys.
    pub(crate) fn again(document: &Arc<Document>, known: &Learned) -> Option<Self> {
        let url = document.keys_url.clone().filter(|_| document.trust != Trust::Chain)?;
        Some(Self {
            url,
            rest: Verified { document: document.clone(), learned: Box::new(known.clone()) },
            signed: None,
        })
    }

    pub fn url(&self) -> &Url {
        &self.url
    }

    /// The `Accept` header for [`url`](Self::url).
    pub fn accept(&self) -> &'static str {
        key_set_media_type(self.signed.is_some())
    }

    /// Judges the body that [`url`](Self::url) served, whether it is to be signed or not.
    pub fn with_keys_at(
        mut self,
        body: &[u8],
        rules: &Rules,
        now: UnixTime,
    ) -> Result<Verified, Rejection> {
        let Some(signed) = self.signed else { return self.with_keys(body, rules) };
        let mut warnings = Vec::new();
        let (jwks, validity) = signed
            .judge(body, rules, self.rest.learned.key_set_iat, now, &mut warnings)
            .map_err(|e| e.within("signed_jwks_uri"))?;
        self.rest.learned.key_set_iat = validity.iat;
        let document = Arc::make_mut(&mut self.rest.document);
        document.set_keys(jwks, warnings);
        if validity.exp.is_some_and(|exp| document.not_after.is_none_or(|chain| exp < chain)) {
            (document.issued_at, document.not_after) =
                (validity.iat.or(document.issued_at), validity.exp);
        }
        Ok(self.rest)
    }

    /// Judges the plain key set that [`url`](Self::url) served.
    pub fn with_keys(mut self, body: &[u8], rules: &Rules) -> Result<Verified, Rejection> {
        if self.signed.is_some() {
            return Err(Rejection::Unsigned("the key set at signed_jwks_uri was not verified"));
        }
        let mut warnings = Vec::new();
        let jwks =
            KeySet::parse_fetched(body, rules, &mut warnings).map_err(|e| e.within("jwks_uri"))?;
        let document = Arc::make_mut(&mut self.rest.document);
        document.set_keys(jwks, warnings);
        Ok(self.rest)
    }

    /// Keeps the keys of `previous`, which the same URL served again.
    pub(crate) fn with_keys_of(mut self, previous: &Arc<Document>) -> Verified {
        if !Arc::ptr_eq(&self.rest.document, previous) {
            let document = Arc::make_mut(&mut self.rest.document);
            (document.jwks, document.key_warnings) =
                (previous.jwks.clone(), previous.key_warnings.clone());
            document.certificates = previous.certificates.clone();
            if self.signed.is_some() {
                // A signed set that is not verified again lasts no longer than it did.
                document.not_after = document.not_after.min(previous.not_after);
            }
        }
        self.rest
    }

    /// Does without the keys, for judging a file offline.
    pub(crate) fn without_keys(mut self) -> Verified {
        let member = if self.signed.is_some() { "signed_jwks_uri" } else { "jwks_uri" };
        let warning = format!("the keys at {member} were not fetched");
        Arc::make_mut(&mut self.rest.document).key_warnings.push(warning);
        self.rest
    }
}

pub(super) fn key_set_media_type(is_signed: bool) -> &'static str {
    if is_signed { "application/jwk-set+jwt" } else { "application/jwk-set+json, application/json" }
}
