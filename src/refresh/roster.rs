//! The engine's working state, which runs ahead of the disk. Every change passes through
//! [`Roster::put`] or [`Roster::take_out`], which keep the timers, history and unsaved set in step.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use crate::clock::Millis;
use crate::history::{self, Entry, Event, Happening};
use crate::status::State;
use crate::store::{Group, Parts, PeerWrite};
use crate::tracked::{Id, Memory, Tracked};
use crate::trust::UnixTime;

/// What was learned of a removed peer is kept this long, in case removing it was a slip.
const KEEP_REMOVED_SECONDS: i64 = 30 * 86_400;

#[derive(Default)]
pub(crate) struct Roster {
    pub(super) now: Millis,
    peers: HashMap<Id, Arc<Tracked>>,
    names: HashMap<String, Id>,
    pub(super) removed: HashMap<Id, Memory>,
    pub(super) vault: BTreeMap<String, Arc<RawValue>>,
    due: BTreeSet<(Millis, Id)>,
    expiries: BTreeSet<(UnixTime, Id)>,
    pub(super) last_event: u64,
    unsaved: Unsaved,
    /// Peers whose attempt, if one is under way, began from what no longer holds.
    pub(super) disturbed: Vec<Id>,
}

#[derive(Default)]
struct Unsaved {
    peers: HashMap<Id, Parts>,
    vault: HashSet<String>,
    events: Vec<Arc<Event>>,
}

/// A group for the store, and what to serve once it is there.
pub(super) struct Commit {
    pub group: Group,
    pub served: Vec<(Id, Option<Arc<Tracked>>)>,
}

impl Roster {
    pub fn now(&self) -> UnixTime {
        self.now.div_euclid(1000)
    }

    pub fn get(&self, id: &str) -> Option<&Arc<Tracked>> {
        self.peers.get(id)
    }

    /// Looks a peer up by identifier or name.
    pub fn find(&self, peer: &str) -> Option<&Arc<Tracked>> {
        self.peers.get(peer).or_else(|| self.peers.get(self.names.get(peer)?))
    }

    pub fn all(&self) -> impl ExactSizeIterator<Item = &Arc<Tracked>> {
        self.peers.values()
    }

    /// A value in the vault, where subsystems keep what must be committed along with peers.
    pub fn kept<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        serde_json::from_str(self.vault.get(name)?.get()).ok()
    }

    /// The names in the vault that start with `prefix`.
    pub fn kept_under<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = &'a String> {
        self.vault
            .range(prefix.to_owned()..)
            .map(|(name, _)| name)
            .take_while(move |name| name.starts_with(prefix))
    }

    pub fn keep(&mut self, name: String, value: &impl Serialize) {
        self.vault.insert(name.clone(), crate::trust::json::to_raw(value).into());
        self.unsaved.vault.insert(name);
    }

    pub fn discard(&mut self, name: &str) {
        self.unsaved.vault.extend(self.vault.remove_entry(name).map(|(name, _)| name));
    }

    pub(super) fn key_of(&self, id: &str) -> Id {
        self.peers.get_key_value(id).map_or_else(|| id.into(), |(key, _)| key.clone())
    }

    /// Adds or replaces a peer, and records what happened to it.
    pub(super) fn put(&mut self, mut after: Tracked) {
        let id = self.key_of(&after.peer.id);
        let before = self.unlist(&id);
        let entries = history::between(before.as_deref(), &after, self.now());
        if !entries.is_empty() {
            self.announce(&after, Some(after.noted_state()), &entries);
            history::append(Arc::make_mut(&mut after.memory.history), entries);
        }
        let parts = self.unsaved.peers.entry(id.clone()).or_default();
        match before {
            Some(before) => {
                let (old, new) = (&before.memory, &after.memory);
                parts.knowledge |= !Arc::ptr_eq(&old.knowledge, &new.knowledge);
                parts.history |= !Arc::ptr_eq(&old.history, &new.history);
                parts.progress |= !old.progress.stores_as(&new.progress);
            }
            None => *parts = Parts::ALL,
        }
        self.list(id, after);
    }

    /// Stops tracking a peer. What was learned of it is kept unless the caller drops it.
    pub(super) fn take_out(&mut self, id: &str) {
        let id = self.key_of(id);
        let Some(tracked) = self.unlist(&id) else { return };
        let detail = "no longer tracked".to_owned();
        let entry =
            Entry { at: self.now(), event: Happening::Removed, detail, changes: Vec::new() };
        self.announce(&tracked, None, std::slice::from_ref(&entry));
        let mut memory = tracked.memory.clone();
        memory.progress.removed_at = Some(self.now());
        history::append(Arc::make_mut(&mut memory.history), vec![entry]);
        self.disturbed.push(id.clone());
        self.set_removed(id, Some(memory));
    }

    pub(super) fn set_removed(&mut self, id: Id, memory: Option<Memory>) {
        self.unsaved.peers.insert(id.clone(), Parts::ALL);
        _ = match memory {
            Some(memory) => self.removed.insert(id, memory),
            None => self.removed.remove(&id),
        };
    }

    /// Indexes a peer without noting any change.
    pub(super) fn list(&mut self, id: Id, tracked: Tracked) {
        self.due.extend(tracked.progress().next_refresh_at.map(|at| (at, id.clone())));
        self.expiries.extend(awaited_expiry(&tracked).map(|at| (at, id.clone())));
        self.names.insert(tracked.peer.name.clone(), id.clone());
        self.peers.insert(id, Arc::new(tracked));
    }

    /// Notes every expiry up to now.
    pub(super) fn expire(&mut self) {
        while self.expiries.first().is_some_and(|(at, _)| *at <= self.now()) {
            if let Some(tracked) = self.expiries.pop_first().and_then(|(_, id)| self.peers.get(&id))
            {
                self.put(Tracked::clone(tracked).with_expiry_noted(self.now));
            }
        }
    }

    pub(super) fn pop_due(&mut self) -> Option<Id> {
        self.due.first().filter(|(at, _)| *at <= self.now)?;
        self.due.pop_first().map(|(_, id)| id)
    }

    pub(super) fn next_timer(&self) -> Millis {
        let expiry = self.expiries.first().map_or(Millis::MAX, |(at, _)| at.saturating_mul(1000));
        self.due.first().map_or(expiry, |(at, _)| expiry.min(*at))
    }

    pub(super) fn prune_removed(&mut self) {
        let cutoff = Some(self.now() - KEEP_REMOVED_SECONDS);
        let old = self.removed.iter().filter(|(_, memory)| memory.progress.removed_at <= cutoff);
        for id in old.map(|(id, _)| id.clone()).collect::<Vec<_>>() {
            self.set_removed(id, None);
        }
    }

    pub(super) fn has_unsaved(&self) -> bool {
        !self.unsaved.peers.is_empty() || !self.unsaved.vault.is_empty()
    }

    pub(super) fn take_unsaved(&mut self) -> Commit {
        let Unsaved { peers, vault, events } = std::mem::take(&mut self.unsaved);
        let served = peers.keys().map(|id| (id.clone(), self.peers.get(id).cloned())).collect();
        let peers = peers.into_iter().map(|(id, parts)| {
            let memory =
                self.peers.get(&id).map(|tracked| &tracked.memory).or(self.removed.get(&id));
            PeerWrite { memory: memory.cloned(), id, parts }
        });
        let vault = vault.into_iter().map(|name| (name.clone(), self.vault.get(&name).cloned()));
        Commit { group: Group { peers: peers.collect(), vault: vault.collect(), events }, served }
    }

    /// Puts a group that could not be stored back among the unsaved changes.
    pub(super) fn return_unsaved(&mut self, group: &Group) {
        self.unsaved.peers.extend(group.peers.iter().map(|write| (write.id.clone(), Parts::ALL)));
        self.unsaved.vault.extend(group.vault.iter().map(|(name, _)| name.clone()));
        let events = &mut self.unsaved.events;
        events.splice(..0, group.events.iter().cloned());
        events.drain(..events.len().saturating_sub(Event::KEPT));
    }

    pub(super) fn unlist(&mut self, id: &Id) -> Option<Arc<Tracked>> {
        let tracked = self.peers.remove(id)?;
        if let Some(at) = tracked.progress().next_refresh_at {
            self.due.remove(&(at, id.clone()));
        }
        if let Some(at) = awaited_expiry(&tracked) {
            self.expiries.remove(&(at, id.clone()));
        }
        // During a reload, another peer may have taken the name already.
        if self.names.get(&tracked.peer.name) == Some(id) {
            self.names.remove(&tracked.peer.name);
        }
        Some(tracked)
    }

    fn announce(&mut self, tracked: &Tracked, state: Option<State>, entries: &[Entry]) {
        for Entry { at, event, detail, .. } in entries {
            self.last_event += 1;
            self.unsaved.events.push(Arc::new(Event {
                seq: self.last_event,
                at: *at,
                event: *event,
                id: tracked.peer.id.clone(),
                name: tracked.peer.name.clone(),
                state,
                detail: detail.clone(),
            }));
        }
    }
}

fn awaited_expiry(tracked: &Tracked) -> Option<UnixTime> {
    tracked.expires_at().filter(|_| tracked.progress().lapsed_at.is_none())
}
