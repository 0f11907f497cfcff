//! Every way in which what we know of a peer changes, as functions of the old value and the time.

use std::sync::Arc;
use std::time::Duration;

use url::Url;

use super::attempt::{Accepted, Failure, Outcome};
use super::schedule;
use crate::clock::{Millis, after};
use crate::status::LastError;
use crate::tracked::{Knowledge, Memory, Progress, Tracked};
use crate::trust::{Learned, Peer};

impl Tracked {
    /// The one place where a verdict takes effect. `started` is when its attempt began.
    pub(crate) fn with_outcome(mut self, outcome: Outcome, started: Millis, now: Millis) -> Self {
        let next = match outcome {
            Ok(accepted) => self.accept(accepted, started, now),
            Err(failure) => self.fail(&failure, now),
        };
        let progress = &mut self.memory.progress;
        (progress.tried_at, progress.next_refresh_at) = (Some(started), Some(next));
        self.with_expiry_noted(now)
    }

    /// Applies the operator's settings to what was learned under earlier ones.
    pub(super) fn resumed(peer: Arc<Peer>, mut memory: Memory, now: Millis) -> Self {
        let (old, blank) = (&*memory.knowledge, Self::new(peer.clone()).memory.knowledge);
        let (same_url, same_credential) =
            (old.configured_url == blank.configured_url, old.credential == blank.credential);
        if !same_url || !same_credential || old.definition != blank.definition {
            let mut learned = old.learned.clone();
            if !same_url {
                (learned.moved_to, learned.placed_at) = (None, None);
            }
            if !same_credential {
                learned.signers = None;
                memory.progress = Progress::default();
            }
            let document = old.document.clone().filter(|_| same_credential);
            memory.knowledge =
                Arc::new(Knowledge { learned, document, ..Arc::unwrap_or_clone(blank) });
        }
        memory.progress.removed_at = None;
        Self { peer, memory }.with_times_clamped(now).with_expiry_noted(now).due_at(now)
    }

    /// Sets the location, or with `None` returns to the configured one.
    pub(super) fn relocated(mut self, url: Option<Url>, now: Millis) -> Self {
        let learned = &mut Arc::make_mut(&mut self.memory.knowledge).learned;
        (learned.moved_to, learned.placed_at) = (None, url);
        self.due_at(now)
    }

    pub(super) fn forgotten(mut self, now: Millis) -> Self {
        let knowledge = Arc::make_mut(&mut self.memory.knowledge);
        (knowledge.learned, knowledge.document) = (Learned::default(), None);
        (self.memory.progress, self.memory.history) = Default::default();
        self.due_at(now)
    }

    pub(super) fn with_expiry_noted(mut self, now: Millis) -> Self {
        if let Some(expiry) = self.expires_at().filter(|expiry| now.div_euclid(1000) >= *expiry) {
            self.memory.progress.lapsed_at = Some(expiry);
        }
        self
    }

    /// After the clock stepped back, a confirmation in the future would lengthen a record's life.
    pub(super) fn with_times_clamped(mut self, now: Millis) -> Self {
        let progress = &mut self.memory.progress;
        progress.confirmed_at = progress.confirmed_at.map(|at| at.min(now.div_euclid(1000)));
        progress.tried_at = progress.tried_at.map(|at| at.min(now));
        self
    }

    pub(super) fn due_at(mut self, when: Millis) -> Self {
        self.memory.progress.next_refresh_at = Some(when);
        self
    }

    fn accept(
        &mut self,
        Accepted { verified, seen }: Accepted,
        started: Millis,
        now: Millis,
    ) -> Millis {
        let mut moved = false;
        if let Some(verified) = verified
            && !self.document().is_some_and(|held| Arc::ptr_eq(held, verified.document()))
        {
            moved = verified.learned().location(&self.peer) != self.location();
            let knowledge = Arc::make_mut(&mut self.memory.knowledge);
            (knowledge.learned, knowledge.document) =
                (verified.learned().clone(), Some(verified.document().clone()));
        }
        let hint = [&seen.metadata, &seen.keys]
            .into_iter()
            .filter_map(|body| body.as_ref()?.fresh_for)
            .min();
        self.memory.progress =
            Progress { confirmed_at: Some(now.div_euclid(1000)), seen, ..Progress::default() };
        let timing = &self.peer.timing;
        if moved {
            return after(started, timing.min_interval);
        }
        let remaining = self.remaining(now).unwrap_or_default();
        after(
            now,
            schedule::after_success(
                timing,
                remaining,
                hint.map(Duration::from_secs),
                fastrand::f64(),
            ),
        )
    }

    fn fail(&mut self, failure: &Failure, now: Millis) -> Millis {
        let progress = &mut self.memory.progress;
        progress.failures = progress.failures.saturating_add(1);
        let error = LastError::of(&failure.rejection, now.div_euclid(1000));
        progress.last_error =
            Some(LastError { cause: failure.cause.as_deref().map(str::to_owned), ..error });
        progress.failed_chain.clone_from(&failure.chain);
        progress.withdrawn |= failure.withdraws;
        let (timing, failures) = (&self.peer.timing, self.progress().failures);
        after(
            now,
            schedule::after_failure(
                timing,
                failures,
                self.remaining(now),
                failure.retry_after,
                fastrand::f64(),
            ),
        )
    }
}
