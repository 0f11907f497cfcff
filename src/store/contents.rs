//! Decodes the stored entries, and checks that they are complete.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::path::Path;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use super::database::Entry;
use super::{FORMAT, LEDGER, Ledger, StoreError};
use crate::history::Event;
use crate::text::Quoted;
use crate::tracked::{Id, Memory, Progress};

#[derive(Default)]
pub(crate) struct Contents {
    pub peers: HashMap<Id, Memory>,
    pub vault: BTreeMap<String, Arc<RawValue>>,
    pub events: Vec<Arc<Event>>,
    pub(super) serial: u64,
    pub(super) event_groups: VecDeque<u64>,
}

#[derive(Default)]
struct Reading {
    contents: Contents,
    ledger: Option<Ledger>,
    histories: HashMap<Id, Arc<Vec<crate::history::Entry>>>,
    with_progress: usize,
}

impl Contents {
    /// Whether nothing was ever committed.
    pub fn is_new(&self) -> bool {
        self.serial == 0
    }

    /// `entries` come in the order of their keys. `path` is for messages.
    pub(super) fn read(
        entries: impl Iterator<Item = Entry>,
        path: &Path,
    ) -> Result<Self, StoreError> {
        let damaged = |why: String| StoreError::Damaged { path: path.to_owned(), why };
        let mut reading = Reading::default();
        let (mut format, mut fault, mut is_empty) = (None, None, true);
        for entry in entries {
            let (key, value) = entry.map_err(damaged)?;
            is_empty = false;
            if key == "format" {
                format = serde_json::from_slice(&value).ok();
            } else if reading.add(&key, &value).is_none() {
                // A newer format explains this better than damage does, so read on.
                fault.get_or_insert(format!("the entry {} cannot be read", Quoted(&key)));
            }
        }
        let Reading { mut contents, ledger, with_progress, .. } = reading;
        match (format, fault, ledger) {
            _ if is_empty => Ok(contents),
            (Some(found), ..) if found > FORMAT => {
                Err(StoreError::Newer { path: path.to_owned(), found })
            }
            (_, Some(fault), _) => Err(damaged(fault)),
            (Some(FORMAT), _, Some(Ledger { serial, peers })) => {
                if (contents.peers.len(), with_progress) != (peers, peers) {
                    return Err(damaged(format!("it holds {with_progress} of its {peers} peers")));
                }
                contents.serial = serial;
                Ok(contents)
            }
            _ => Err(damaged("its format version or its ledger is missing".to_owned())),
        }
    }
}

impl Reading {
    fn add(&mut self, key: &str, value: &[u8]) -> Option<()> {
        let contents = &mut self.contents;
        match key.split_once('/') {
            None if key == LEDGER => self.ledger = Some(decode(value)?),
            Some(("e", last)) => {
                contents.event_groups.push_back(last.parse().ok()?);
                contents.events.extend(decode::<Vec<_>>(value)?);
            }
            Some(("h", id)) => _ = self.histories.insert(id.into(), decode(value)?),
            Some(("k", id)) => {
                let (id, history) = self.histories.remove_entry(id)?;
                contents.peers.insert(
                    id,
                    Memory { knowledge: decode(value)?, progress: Progress::default(), history },
                );
            }
            Some(("p", id)) => {
                contents.peers.get_mut(id)?.progress = decode(value)?;
                self.with_progress += 1;
            }
            Some(("v", name)) => {
                _ = contents.vault.insert(name.to_owned(), decode::<Box<RawValue>>(value)?.into())
            }
            _ => return None,
        }
        Some(())
    }
}

/// Drops the parser's error, which may quote a secret.
fn decode<T: DeserializeOwned>(value: &[u8]) -> Option<T> {
    serde_json::from_slice(value).ok()
}
