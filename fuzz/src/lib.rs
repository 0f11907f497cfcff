//! What the fuzz targets share: fixed keys, near-valid documents, and what must hold of a verdict.
//!
//! Random bytes seldom get past a signature or a required member. So most targets start from a
//! valid document, and let the input say how to spoil it.

use libfuzzer_sys::arbitrary::{Result, Unstructured};
use metafresh::record::Kind;
use metafresh::signing::Signer;
use metafresh::trust::{
    Algorithm, Case, KeySet, Learned, Peer, Rejection, Rules, Secret, UnixTime, Verdict, Verified,
    judge, parse_key_file,
};
use serde_json::{Value, json};

pub const ID: &str = "https://peer.example";
pub const ANCHOR: &str = "https://anchor.example";
pub const INTERMEDIATE: &str = "https://intermediate.example";
pub const NOW: UnixTime = 1_770_000_000;

/// The names and values that mean something to the trust core.
#[rustfmt::skip]
const WORDS: &[&str] = &[
    ID, ANCHOR, INTERMEDIATE, "http://10.0.0.1/", ".example", "",
    "iss", "sub", "aud", "issuer", "client_id", "resource", "iat", "exp", "nbf", "typ", "crit",
    "jwks", "jwks_uri", "keys", "metadata_url", "metadata_kids", "signed_metadata", "client_secret",
    "kty", "crv", "kid", "use", "alg", "key_ops", "x5c", "n", "e", "x", "y", "d", "sig", "enc",
    "RSA", "EC", "OKP", "P-256", "P-521", "Ed25519", "AQAB", "none", "HS256", "RS256", "ES256",
    "metadata", "metadata_policy", "metadata_policy_crit", "authority_hints", "constraints",
    "max_path_length", "naming_constraints", "permitted", "excluded", "allowed_entity_types",
    "trust_marks", "trust_mark", "trust_mark_type", "trust_mark_issuers", "trust_mark_owners",
    "openid_provider", "openid_relying_party", "federation_entity", "signed_jwks_uri", "scope",
    "value", "add", "default", "one_of", "subset_of", "superset_of", "essential",
];

/// The same Ed25519 key in every run, so that a finding repeats.
pub fn signer(seed: u8) -> Signer {
    const PKCS8: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
    Signer::from_private(Algorithm::EdDsa, Secret::new([PKCS8, &[seed; 32]].concat())).unwrap()
}

pub fn jwks(signer: &Signer) -> Value {
    json!({ "keys": [signer.public_jwk()] })
}

pub fn key_set(signer: &Signer) -> KeySet {
    parse_key_file(&jwks(signer).to_string()).unwrap()
}

/// A document that every kind but `federation` accepts, once it is signed where it must be.
pub fn document(signer: &Signer) -> Value {
    json!({
        "iss": ID, "issuer": ID, "resource": ID, "iat": NOW, "exp": NOW + 60,
        "jwks_uri": ID, "jwks": jwks(signer), "keys": [signer.public_jwk()],
    })
}

/// Makes up to three edits at any depth.
pub fn spoil(value: &mut Value, input: &mut Unstructured<'_>) -> Result<()> {
    (0..input.int_in_range(0..=3)?).try_for_each(|_| edit(value, input))
}

/// Judges `body` for a new peer, and checks what must hold of any verdict.
pub fn judge_checked(kind: Kind, keys: Option<KeySet>, body: &[u8]) -> Option<Verified> {
    let mut peer = Peer::new(ID, kind, ID.parse().unwrap());
    peer.credential.keys = keys;
    let (known, rules) = (&Learned::default(), &Rules::default());
    let verdict = judge(Case { peer: &peer, known, rules, now: NOW }, body);
    let verified = settle(verdict.inspect_err(check_rejection).ok()?)?;
    assert_eq!(verified.learned().location(&peer).scheme(), "https");
    Some(verified)
}

/// Serves a key set if one is awaited, and checks what must hold of any accepted document.
pub fn settle(verdict: Verdict) -> Option<Verified> {
    let verified = match verdict {
        Verdict::Verified(verified) => verified,
        Verdict::AwaitingKeys(awaiting) => {
            let served = jwks(&signer(0)).to_string();
            awaiting.with_keys(served.as_bytes(), &Rules::default()).ok()?
        }
    };
    let document = verified.document();
    assert!(document.not_after.is_none_or(|exp| exp > NOW));
    assert!(!has_member(&serde_json::from_str(document.metadata.get()).unwrap(), "client_secret"));
    document.warnings.iter().chain(&document.key_warnings).for_each(|line| check_line(line));
    check_canonical(&document.jwks);
    Some(verified)
}

pub fn check_rejection(rejection: &Rejection) {
    check_line(&rejection.to_string());
}

/// A message must be safe to log.
pub fn check_line(line: &str) {
    assert!(!line.contains(char::is_control), "{line:?}");
}

/// A published set reads back as itself.
pub fn check_canonical(set: &KeySet) {
    assert_eq!(&set.keys().iter().collect::<KeySet>(), set);
}

fn has_member(value: &Value, name: &str) -> bool {
    match value {
        Value::Array(items) => items.iter().any(|item| has_member(item, name)),
        Value::Object(members) => members.iter().any(|(n, v)| n == name || has_member(v, name)),
        _ => false,
    }
}

fn edit(value: &mut Value, input: &mut Unstructured<'_>) -> Result<()> {
    match (value, input.int_in_range(0..=3)?) {
        (Value::Object(members), 0) => drop(members.insert(word(input)?, nonsense(input, 4)?)),
        (Value::Object(members), action) if !members.is_empty() => {
            let name = members.keys().nth(input.choose_index(members.len())?).unwrap().clone();
            match action {
                1 => drop(members.remove(&name)),
                _ => edit(&mut members[&name], input)?,
            }
        }
        (Value::Array(items), 0) => items.push(nonsense(input, 4)?),
        (Value::Array(items), 2..) if !items.is_empty() => {
            let index = input.choose_index(items.len())?;
            edit(&mut items[index], input)?;
        }
        (other, _) => *other = nonsense(input, 4)?,
    }
    Ok(())
}

fn nonsense(input: &mut Unstructured<'_>, depth: usize) -> Result<Value> {
    let size = if depth == 0 { 0 } else { input.int_in_range(0..=3)? };
    Ok(match input.int_in_range(0..=7)? {
        0 => Value::Null,
        1 => input.arbitrary::<bool>()?.into(),
        2 => input.arbitrary::<i64>()?.into(),
        3 => input.arbitrary::<f64>()?.into(),
        4 => (NOW + i64::from(input.arbitrary::<i8>()?)).into(),
        5 => word(input)?.into(),
        6 => (0..size).map(|_| nonsense(input, depth - 1)).collect::<Result<_>>()?,
        _ => (0..size)
            .map(|_| Ok((word(input)?, nonsense(input, depth - 1)?)))
            .collect::<Result<_>>()?,
    })
}

fn word(input: &mut Unstructured<'_>) -> Result<String> {
    if input.ratio(7, 8)? { Ok((*input.choose(WORDS)?).to_owned()) } else { input.arbitrary() }
}
