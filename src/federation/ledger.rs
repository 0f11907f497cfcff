//! What anchors and intermediates have taught: an anchor's next keys, and rollback marks. It lives
//! in the vault, and is mirrored here for resolutions, which run outside the engine.

use std::collections::{HashMap, HashSet};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::branches::{Branch, Share, greediest};
use super::grounds::keys_digest;
use crate::config::Federation;
use crate::refresh::Roster;
use crate::trust::federation::Chain;
use crate::trust::{Digest, Learned, UnixTime};

const PREFIX: &str = "federation/learned/";
/// Far more than any federation has, yet an intermediate can vouch for as many as it likes.
const MAX_ENTRIES: usize = 10_000;
const DAY: i64 = 86_400;
/// As long as for a peer that was removed.
const KEEP_UNUSED_SECONDS: i64 = 30 * DAY;

#[derive(Default)]
pub(super) struct Ledger(Mutex<Entries>);

/// An entity may be one federation's anchor and another's intermediate, with marks for each.
#[derive(Clone, Copy)]
pub(super) enum Rank {
    Anchor,
    Intermediate,
}

#[derive(Default)]
struct Entries {
    by_name: HashMap<String, Entry>,
    unsaved: HashSet<String>,
}

#[derive(Default, Serialize, Deserialize)]
struct Entry {
    learned: Learned,
    /// For an anchor, the configured keys that `learned` started from.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    keys: Option<Digest>,
    /// Where it stood when it was last stored.
    #[serde(default)]
    branch: Branch,
    /// To within a day.
    used_at: UnixTime,
    #[serde(skip)]
    is_configured: bool,
}

impl Ledger {
    /// Reads the vault. An anchor whose configured keys were edited loses the keys it had taught.
    pub fn recall(&self, federations: &[Federation], roster: &mut Roster) {
        let stored = roster.kept_under(PREFIX).filter_map(|n| Some((n.clone(), roster.kept(n)?)));
        let mut entries = Entries { by_name: stored.collect(), unsaved: HashSet::new() };
        for federation in federations {
            let (name, keys) =
                (Rank::Anchor.name(&federation.anchor), Some(keys_digest(federation)));
            let entry = entries.by_name.entry(name.clone()).or_default();
            entry.is_configured = true;
            if entry.keys != keys {
                (entry.keys, entry.learned.signers, entry.used_at) = (keys, None, roster.now());
                entries.unsaved.insert(name);
            }
        }
        *self.0.lock() = entries;
        self.store(roster);
    }

    pub fn store(&self, roster: &mut Roster) {
        let mut entries = self.0.lock();
        for name in std::mem::take(&mut entries.unsaved) {
            match entries.by_name.get(&name) {
                Some(entry) => roster.keep(name, entry),
                None => roster.discard(&name),
            }
        }
    }

    pub fn known(&self, rank: Rank, id: &str) -> Learned {
        let entries = self.0.lock();
        entries.by_name.get(&rank.name(id)).map(|entry| entry.learned.clone()).unwrap_or_default()
    }

    pub fn has_intermediate(&self, id: &str) -> bool {
        self.0.lock().by_name.contains_key(&Rank::Intermediate.name(id))
    }

    /// Takes in what a superior's valid chain teaches. Returns whether that superior is new.
    pub fn learn(&self, chain: &Chain, now: UnixTime) -> bool {
        let rank = if chain.depth() == 0 { Rank::Anchor } else { Rank::Intermediate };
        self.0.lock().update(
            rank.name(chain.id()),
            now,
            || Branch::of(chain),
            |known| chain.learned(known),
        )
    }

    /// Notes that a member has subordinates. Returns whether that is news.
    pub fn note_intermediate(&self, chain: &Chain, now: UnixTime) -> bool {
        let name = Rank::Intermediate.name(chain.id());
        self.0.lock().update(name, now, || Branch::of(chain), Learned::clone)
    }

    /// Returns whether `id` is known as a superior.
    pub fn forget(&self, id: &str) -> bool {
        let Entries { by_name, unsaved } = &mut *self.0.lock();
        let names = [Rank::Anchor.name(id), Rank::Intermediate.name(id)];
        for (name, entry) in by_name.iter_mut() {
            let is_own = names.contains(name);
            if is_own {
                entry.learned = Learned::default();
            }
            if is_own || entry.learned.statement_iats.remove(id).is_some() {
                unsaved.insert(name.clone());
            }
        }
        names.iter().any(|name| by_name.contains_key(name))
    }

    pub fn drop_unused(&self, now: UnixTime) {
        let Entries { by_name, unsaved } = &mut *self.0.lock();
        let cutoff = now - KEEP_UNUSED_SECONDS;
        let unused = by_name.extract_if(|_, entry| !entry.is_configured && entry.used_at < cutoff);
        unsaved.extend(unused.map(|(name, _)| name));
    }
}

impl Entries {
    fn update(
        &mut self,
        name: String,
        now: UnixTime,
        branch: impl FnOnce() -> Branch,
        next: impl FnOnce(&Learned) -> Learned,
    ) -> bool {
        let is_new = !self.by_name.contains_key(&name);
        if is_new && self.by_name.len() >= MAX_ENTRIES {
            self.make_room();
        }
        let entry = self.by_name.entry(name.clone()).or_default();
        let learned = next(&entry.learned);
        if learned != entry.learned || (now - entry.used_at).abs() >= DAY {
            (entry.learned, entry.branch, entry.used_at) = (learned, branch(), now);
            self.unsaved.insert(name);
        }
        is_new
    }

    /// Never at the cost of an anchor's keys, or of the marks in a more modest branch.
    fn make_room(&mut self) {
        let intermediates = self.by_name.iter().filter(|(_, entry)| entry.keys.is_none());
        let shares =
            intermediates.map(|(holder, entry)| Share { branch: &entry.branch, weight: 1, holder });
        if let Some(name) = greediest(shares.collect()).cloned() {
            self.by_name.remove(&name);
            self.unsaved.insert(name);
        }
    }
}

impl Rank {
    fn name(self, id: &str) -> String {
        match self {
            Self::Anchor => format!("{PREFIX}anchor/{id}"),
            Self::Intermediate => format!("{PREFIX}intermediate/{id}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn enter(ledger: &Ledger, path: &[&str], now: UnixTime) {
        let name = Rank::Intermediate.name(path.last().unwrap());
        ledger.0.lock().update(name, now, || path.iter().copied().collect(), Learned::clone);
    }

    fn with_anchor() -> Ledger {
        let anchor = Entry { keys: Some(Digest::of(b"")), is_configured: true, ..Entry::default() };
        let ledger = Ledger::default();
        ledger.0.lock().by_name.insert(Rank::Anchor.name("ta"), anchor);
        ledger
    }

    fn has_anchor(ledger: &Ledger) -> bool {
        ledger.0.lock().by_name.contains_key(&Rank::Anchor.name("ta"))
    }

    #[test]
    fn flood_of_subordinates_displaces_only_its_own() {
        let ledger = with_anchor();
        let modest: [&[&str]; 4] =
            [&["ta", "im"], &["ta", "im", "sibling"], &["ta", "other"], &["ta", "im", "flood"]];
        modest.iter().for_each(|path| enter(&ledger, path, DAY));
        for n in 0..MAX_ENTRIES {
            enter(&ledger, &["ta", "im", "flood", &n.to_string()], 2 * DAY);
        }
        assert_eq!(ledger.0.lock().by_name.len(), MAX_ENTRIES);
        assert!(modest.iter().all(|path| ledger.has_intermediate(path.last().unwrap())));
        assert!(has_anchor(&ledger));
    }

    #[test]
    fn unused_intermediate_goes_after_thirty_days_but_a_configured_anchor_stays() {
        let ledger = with_anchor();
        enter(&ledger, &["ta", "im"], DAY);
        ledger.drop_unused(31 * DAY);
        assert!(ledger.has_intermediate("im"));
        ledger.drop_unused(31 * DAY + 1);
        assert!(!ledger.has_intermediate("im") && has_anchor(&ledger));
    }
}
