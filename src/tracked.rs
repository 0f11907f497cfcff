//! All that the daemon knows of one peer. Every record and status is derived from this.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use url::Url;

use crate::clock::Millis;
use crate::fetch::Validators;
use crate::history::Entry;
use crate::record::{Record, Role, Source};
use crate::status::{LastError, State};
use crate::trust::{Digest, Document, Learned, Peer, UnixTime};

/// A peer's identifier, shared by every index that holds it.
pub(crate) type Id = Arc<str>;

#[derive(Clone, Debug)]
pub(crate) struct Tracked {
    pub peer: Arc<Peer>,
    pub memory: Memory,
}

/// What is stored, in three parts, so that a small change does not rewrite the document.
#[derive(Clone, Debug)]
pub(crate) struct Memory {
    pub knowledge: Arc<Knowledge>,
    pub progress: Progress,
    pub history: Arc<Vec<Entry>>,
}

/// What was accepted, and under which settings.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Knowledge {
    pub configured_url: Url,
    pub credential: Digest,
    /// The peer itself, unless the configuration defines it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub definition: Option<Arc<Peer>>,
    pub learned: Learned,
    /// Kept after it expires, to compare the next one with.
    pub document: Option<Arc<Document>>,
}

/// How refreshing has gone.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Progress {
    pub confirmed_at: Option<UnixTime>,
    #[serde(skip_serializing_if = "is_default")]
    pub seen: Seen,
    #[serde(skip_serializing_if = "is_default")]
    pub failures: u32,
    #[serde(skip_serializing_if = "is_default")]
    pub last_error: Option<LastError>,
    /// A federation member's chain, as far as the attempt that failed followed it.
    #[serde(skip_serializing_if = "is_default")]
    pub failed_chain: Option<Arc<crate::trust::federation::Report>>,
    /// Set once the record has expired, so that a clock that steps back cannot revive it.
    #[serde(skip_serializing_if = "is_default")]
    pub lapsed_at: Option<UnixTime>,
    #[serde(skip_serializing_if = "is_default")]
    pub withdrawn: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub removed_at: Option<UnixTime>,
    /// When the last attempt since the daemon started began.
    #[serde(skip)]
    pub tried_at: Option<Millis>,
    #[serde(skip)]
    pub slow: bool,
    #[serde(skip)]
    pub next_refresh_at: Option<Millis>,
}

/// The responses that the accepted document came from.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Seen {
    #[serde(skip_serializing_if = "is_default")]
    pub metadata: Option<SeenBody>,
    #[serde(skip_serializing_if = "is_default")]
    pub keys: Option<SeenBody>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SeenBody {
    pub digest: Digest,
    #[serde(default, skip_serializing_if = "is_default")]
    pub validators: Option<Validators>,
    /// The cache hint in seconds, which a 304 need not repeat.
    #[serde(default, skip_serializing_if = "is_default")]
    pub fresh_for: Option<u64>,
}

impl Tracked {
    /// A peer of which nothing is known yet.
    pub fn new(peer: Arc<Peer>) -> Self {
        let knowledge = Knowledge {
            configured_url: peer.metadata_url.clone(),
            credential: peer.credential_digest(),
            definition: (peer.source != Source::Config).then(|| peer.clone()),
            learned: Learned::default(),
            document: None,
        };
        let memory = Memory {
            knowledge: Arc::new(knowledge),
            progress: Progress::default(),
            history: Arc::default(),
        };
        Self { peer, memory }
    }

    pub fn progress(&self) -> &Progress {
        &self.memory.progress
    }

    pub fn learned(&self) -> &Learned {
        &self.memory.knowledge.learned
    }

    /// The last accepted document, whether or not it is still trusted.
    pub fn document(&self) -> Option<&Arc<Document>> {
        self.memory.knowledge.document.as_ref()
    }

    /// The last accepted document while it is valid, even if its peer awaits approval.
    pub fn valid_document(&self, now: Millis) -> Option<&Arc<Document>> {
        self.remaining(now).and(self.document())
    }

    pub fn location(&self) -> &Url {
        self.learned().location(&self.peer)
    }

    pub fn role(&self) -> Option<Role> {
        self.peer.role.or(self.document().map(|document| document.role))
    }

    pub fn issued_at(&self) -> Option<UnixTime> {
        self.document()?.issued_at.or(self.progress().confirmed_at)
    }

    pub fn expires_at(&self) -> Option<UnixTime> {
        let timing = &self.peer.timing;
        let stale_at = self.progress().confirmed_at? + timing.max_stale.as_secs() as i64;
        let expires_at = match self.document()?.not_after {
            Some(exp) if timing.caps_signed => exp.min(stale_at),
            Some(exp) => exp,
            None => stale_at,
        };
        Some(self.progress().lapsed_at.unwrap_or(expires_at))
    }

    /// How long the accepted document remains valid, if it is.
    pub fn remaining(&self, now: Millis) -> Option<Duration> {
        let valid = matches!(self.noted_state(), State::Trusted | State::Unapproved);
        let left = crate::clock::between(now, self.expires_at()?.saturating_mul(1000));
        (valid && !left.is_zero()).then_some(left)
    }

    /// Whether a reader may cause an attempt: not during backoff, nor within `min_interval` of one.
    pub fn may_be_checked(&self, now: Millis) -> bool {
        let rested = |at| crate::clock::between(at, now) >= self.peer.timing.min_interval;
        self.progress().failures == 0 && self.progress().tried_at.is_none_or(rested)
    }

    /// The state as last committed. Unlike [`state`](Self::state), it awaits the expiry timer.
    pub fn noted_state(&self) -> State {
        match self.progress() {
            _ if !self.peer.approved => State::Unapproved,
            Progress { withdrawn: true, .. } => State::Withdrawn,
            _ if self.expires_at().is_none() => State::Pending,
            Progress { lapsed_at: Some(_), .. } => State::Expired,
            _ => State::Trusted,
        }
    }

    pub fn state(&self, now: UnixTime) -> State {
        match self.noted_state() {
            State::Trusted if self.expires_at().is_none_or(|expiry| now >= expiry) => {
                State::Expired
            }
            state => state,
        }
    }

    /// The only way to a record, so nothing that is not trusted at `now` has one.
    pub fn record(&self, now: UnixTime) -> Option<Record> {
        let document = self.document().filter(|_| self.state(now) == State::Trusted)?;
        Some(Record {
            id: self.peer.id.clone(),
            name: self.peer.name.clone(),
            kind: self.peer.kind,
            trust: document.trust,
            metadata: document.metadata.clone(),
            jwks: document.jwks.clone(),
            role: self.role()?,
            source: self.peer.source,
            metadata_url: self.location().to_string(),
            issued_at: self.issued_at()?,
            expires_at: self.expires_at()?,
        })
    }

    /// All of the record that a mere renewal leaves as it is.
    pub fn substance(&self) -> Option<impl PartialEq + Serialize + '_> {
        let (peer, document) = (&self.peer, self.document()?);
        let about =
            (&peer.id, &peer.name, peer.kind, peer.source, self.role(), self.location().as_str());
        Some((about, document.trust, document.content, &document.jwks))
    }
}

impl Progress {
    /// Whether the two are equal in all that is stored.
    pub fn stores_as(&self, other: &Self) -> bool {
        let Self { tried_at, slow, next_refresh_at, .. } = *other;
        Self { tried_at, slow, next_refresh_at, ..self.clone() } == *other
    }
}

/// Changes whenever one of these peers' records does, without reading their metadata.
pub(crate) fn fingerprint(peers: &[Arc<Tracked>]) -> Digest {
    let digests = peers.chunks(256).map(|chunk| {
        let parts: Vec<_> = chunk
            .iter()
            .map(|one| {
                let bytes = one.progress().seen.metadata.as_ref().map(|seen| seen.digest);
                (one.substance(), one.issued_at(), one.expires_at(), bytes)
            })
            .collect();
        Digest::of_json(&parts)
    });
    Digest::of_json(&digests.collect::<Vec<_>>())
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
