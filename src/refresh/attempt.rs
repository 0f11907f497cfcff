//! One attempt to refresh one peer: fetch, ask the trust core, and report. It changes nothing.

use std::sync::Arc;
use std::time::Duration;

use url::Url;

use crate::clock::Clock;
use crate::config::Config;
use crate::federation::{self, Resolver};
use crate::fetch::{Fetcher, Request, STEP};
use crate::record::Kind;
use crate::tracked::{Seen, SeenBody, Tracked};
use crate::trust::federation::Report;
use crate::trust::{
    self, AwaitingKeys, Case, Code, Digest, OnEmptyKeys, Peer, Rejection, Rules, Verdict, Verified,
};

const ACCEPT_JWT: &str = "application/jwt";
const ACCEPT_JSON: &str = "application/json";
const ACCEPT_KEYS: &str = "application/jwk-set+json, application/json";

/// What attempts share, from one configuration to the next.
pub(crate) struct Context {
    pub config: Arc<Config>,
    pub fetcher: Arc<Fetcher>,
    pub resolver: Arc<Resolver>,
    pub rules: Rules,
    pub clock: Clock,
}

#[derive(Debug)]
pub(crate) struct Accepted {
    /// Absent when the accepted document was served again.
    pub verified: Option<Verified>,
    pub seen: Seen,
}

#[derive(Clone, Debug)]
pub(crate) struct Failure {
    pub rejection: Rejection,
    pub retry_after: Option<Duration>,
    /// The peer, or its superior, says that it is no longer to be trusted.
    pub withdraws: bool,
    /// A federation entity lacks the types or the trust marks that the operator asked for.
    pub is_unwanted: bool,
    /// The federation superior whose failure this is.
    pub cause: Option<Box<str>>,
    /// A federation member's chain, as far as it was followed.
    pub chain: Option<Arc<Report>>,
}

pub(crate) type Outcome = Result<Accepted, Failure>;

impl From<Rejection> for Failure {
    fn from(rejection: Rejection) -> Self {
        Self {
            rejection,
            retry_after: None,
            withdraws: false,
            is_unwanted: false,
            cause: None,
            chain: None,
        }
    }
}

impl From<trust::federation::Failure> for Failure {
    fn from(failure: trust::federation::Failure) -> Self {
        Self { chain: Some(failure.report.into()), ..(*failure.rejection).into() }
    }
}

impl Failure {
    fn within(self, place: &str) -> Self {
        Self { rejection: self.rejection.within(place), ..self }
    }

    /// For a key set that was fetched by URL, where an empty one may be meant.
    pub fn of_key_set(rejection: Rejection, peer: &Peer) -> Self {
        let withdraws =
            rejection.code() == Code::NoUsableKeys && peer.on_empty_keys == OnEmptyKeys::Withdraw;
        Self { withdraws, ..rejection.into() }
    }
}

impl Context {
    /// Keeps the connections of `previous` if the settings that they were made under still hold.
    pub fn new(
        config: Arc<Config>,
        clock: Clock,
        previous: Option<&Self>,
    ) -> Result<Self, rustls::Error> {
        let fetcher = match previous.filter(|previous| previous.config.http == config.http) {
            Some(previous) => previous.fetcher.clone(),
            None => Arc::new(Fetcher::new(&config.http, clock.clone())?),
        };
        let same =
            |old: &Config| (&old.http, &old.federations) == (&config.http, &config.federations);
        let resolver = previous.filter(|previous| same(&previous.config));
        let resolver = resolver.map(|previous| previous.resolver.clone()).unwrap_or_default();
        Ok(Self { rules: config.http.rules(), config, fetcher, resolver, clock })
    }

    pub async fn attempt(&self, tracked: &Tracked) -> Outcome {
        if tracked.peer.kind == Kind::Federation {
            // Boxed, so that other kinds' attempts stay small.
            return Box::pin(federation::attempt(self, tracked)).await;
        }
        self.attempt_with(tracked, true).await.map_err(|failure| match tracked.learned().moved_to {
            Some(_) => failure.within(
                "at the location that the peer announced (`metafresh relocate` sets another)",
            ),
            None => failure,
        })
    }

    /// `may_redirect` concerns the metadata. A key set's redirects are always followed.
    pub async fn attempt_with(&self, tracked: &Tracked, may_redirect: bool) -> Outcome {
        let peer = &*tracked.peer;
        let follow_redirects = may_redirect && !peer.is_client_id_document();
        let (url, accept) = match peer.kind {
            Kind::Jwt => (self.with_asker(tracked), ACCEPT_JWT),
            Kind::Jwks => (tracked.location().clone(), ACCEPT_KEYS),
            _ => (tracked.location().clone(), ACCEPT_JSON),
        };
        let request = Request {
            follow_redirects,
            ..Request::get(&url, tracked.learned().typed_url(peer), accept)
        };
        let before = tracked.document().and(tracked.progress().seen.metadata.as_ref());
        let (body, metadata) = self.fetch(tracked, request, before).await?;
        let case =
            Case { peer, known: tracked.learned(), rules: &self.rules, now: self.clock.now() };
        let verdict = match (body, tracked.document()) {
            (None, Some(document)) => {
                tracing::debug!(target: STEP, "the bytes are as before, so only the time is checked");
                trust::reconfirm(document, case.now)?;
                AwaitingKeys::again(document, case.known).map(Verdict::AwaitingKeys)
            }
            (body, _) => match trust::judge(case, &body.unwrap_or_default()) {
                Err(rejection) if peer.kind == Kind::Jwks => {
                    return Err(Failure::of_key_set(rejection, peer));
                }
                verdict => Some(verdict?),
            },
        };
        tracing::debug!(target: STEP, "the metadata passes every check for kind {}", peer.kind);
        let (verified, keys) = match verdict {
            Some(Verdict::AwaitingKeys(awaiting)) => {
                let (verified, keys) = self.fetch_keys(tracked, awaiting).await?;
                (Some(verified), Some(keys))
            }
            Some(Verdict::Verified(verified)) => (Some(verified), None),
            None => (None, None),
        };
        Ok(Accepted { verified, seen: Seen { metadata: Some(metadata), keys } })
    }

    async fn fetch_keys(
        &self,
        tracked: &Tracked,
        awaiting: AwaitingKeys,
    ) -> Result<(Verified, SeenBody), Failure> {
        let typed = tracked.learned().typed_url(&tracked.peer);
        let request = Request::get(awaiting.url(), typed, awaiting.accept());
        let before = tracked.document().and(tracked.progress().seen.keys.as_ref());
        let (body, seen) =
            self.fetch(tracked, request, before).await.map_err(|e| e.within("jwks_uri"))?;
        let verified = match (body, tracked.document()) {
            (None, Some(previous)) => awaiting.with_keys_of(previous),
            (body, _) => awaiting
                .with_keys_at(&body.unwrap_or_default(), &self.rules, self.clock.now())
                .map_err(|rejection| Failure::of_key_set(rejection, &tracked.peer))?,
        };
        Ok((verified, seen))
    }

    /// Returns no body when it is the one that was accepted `before`.
    async fn fetch(
        &self,
        tracked: &Tracked,
        mut request: Request<'_>,
        before: Option<&SeenBody>,
    ) -> Result<(Option<Vec<u8>>, SeenBody), Failure> {
        // A cache that answers 304 wrongly must not keep a failing peer from recovering.
        let healthy = tracked.progress().last_error.is_none();
        request.validators =
            before.filter(|_| healthy).and_then(|before| before.validators.as_ref());
        let response = self.fetcher.send(request).await?;
        let fresh_for = response.fresh_for.map(|hint| hint.as_secs());
        match before {
            Some(before) if response.not_modified => {
                Ok((None, SeenBody { fresh_for: fresh_for.or(before.fresh_for), ..before.clone() }))
            }
            _ if response.status == 200 => {
                let digest = Digest::of(&response.body);
                let changed = before.is_none_or(|before| before.digest != digest);
                Ok((
                    changed.then_some(response.body),
                    SeenBody { digest, validators: response.validators, fresh_for },
                ))
            }
            _ => Err(Failure { retry_after: response.retry_after, ..response.refusal().into() }),
        }
    }

    /// Adds `?id=`, by which the publisher finds the secret that it shares with us.
    fn with_asker(&self, tracked: &Tracked) -> Url {
        let mut url = tracked.location().clone();
        let own_id = self.config.identity.as_ref().map(|identity| identity.id.as_str());
        if let Some(asker) = tracked.peer.request_id.as_deref().or(own_id)
            && !url.query_pairs().any(|(name, _)| name == "id")
        {
            url.query_pairs_mut().append_pair("id", asker);
        }
        url
    }
}
