//! The operator's last word on a federation: a record does not outlast the settings it rests on.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{anchor_of, is_discovered};
use crate::config::{Config, Federation};
use crate::refresh::Roster;
use crate::trust::{Digest, Peer};

/// The settings of the last run are kept here, so that an edit counts although the daemon was down.
const NAME: &str = "federation/grounds";

#[derive(PartialEq, Eq, Serialize, Deserialize)]
struct Grounds {
    terms: Digest,
    discover: bool,
}

/// Drops the records under each federation that was edited or removed, and the discovered members
/// of those that no longer discover any.
pub(crate) fn apply_settings(config: &Config, roster: &mut Roster) {
    let on_empty_keys = config.refresh.on_empty_keys;
    for id in roster.select(|t| is_discovered(t) && t.peer.on_empty_keys != on_empty_keys) {
        if let Some(peer) = roster.get(&id).map(|tracked| Peer::clone(&tracked.peer)) {
            roster.track(Arc::new(Peer { on_empty_keys, ..peer }));
        }
    }
    let before: BTreeMap<String, Grounds> = roster.kept(NAME).unwrap_or_default();
    let after: BTreeMap<String, Grounds> =
        config.federations.iter().map(|f| (f.anchor.clone(), Grounds::of(f))).collect();
    if before == after {
        return;
    }
    let discovers = |anchor: &String| after.get(anchor).is_some_and(|grounds| grounds.discover);
    let orphans = roster.select(|tracked| {
        is_discovered(tracked)
            && match tracked.document().and_then(|document| anchor_of(document)) {
                Some(anchor) => !discovers(&anchor),
                None => !after.keys().any(discovers),
            }
    });
    orphans.iter().for_each(|id| roster.dismiss(id));
    roster.drop_records(|document| {
        anchor_of(document).is_some_and(|anchor| {
            let pair = before.get(&anchor).zip(after.get(&anchor));
            pair.is_none_or(|(before, after)| before.terms != after.terms)
        })
    });
    roster.keep(NAME.to_owned(), &after);
}

/// By content, so that reformatting a key file does not bring retired keys back.
pub(super) fn keys_digest(federation: &Federation) -> Digest {
    let mut keys: Vec<String> =
        federation.terms.keys.keys().iter().map(|key| key.thumbprint()).collect();
    keys.sort();
    keys.dedup();
    Digest::of_json(&(keys, federation.terms.pinned))
}

impl Grounds {
    fn of(federation: &Federation) -> Self {
        let terms = &federation.terms;
        let rest = (&terms.entity_types, &terms.trust_marks, terms.compat, terms.allow_http);
        Self {
            terms: Digest::of_json(&(keys_digest(federation), rest)),
            discover: federation.discover,
        }
    }
}
