//! One attempt to refresh one member: its chains, its trust marks' issuers and its keys.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use super::download::Served;
use super::findings::{Found, Trouble, combine};
use super::walk::{Member, Walk};
use super::{is_discovered, report_of};
use crate::fetch::STEP;
use crate::refresh::{Accepted, Context, Failure, Outcome};
use crate::text::Quoted;
use crate::tracked::{Seen, SeenBody, Tracked};
use crate::trust::federation::{self, Chain, Report, Resolved};
use crate::trust::{self, AwaitingKeys, Case, Digest, Rejection, Verdict, Verified};

/// Resolves a member. It changes nothing that is trusted.
pub(crate) async fn attempt(context: &Context, tracked: &Tracked) -> Outcome {
    let mut resolution = Resolution::new(context, tracked);
    let outcome = resolution.run().await;
    if outcome.as_ref().is_err_and(|failure| failure.withdraws) && !tracked.progress().withdrawn {
        // If it is an intermediate, those below it need not wait to find out.
        context.resolver.shared.doubt(|subject| subject == tracked.peer.id);
    }
    outcome
        .map_err(|failure| Failure { is_unwanted: resolution.is_wanted == Some(false), ..failure })
}

/// Whether an entity has become one that the operator asked for.
pub(super) async fn is_wanted(context: &Context, tracked: &Tracked) -> bool {
    let mut resolution = Resolution::new(context, tracked);
    let _ = resolution.run().await;
    resolution.is_wanted == Some(true)
}

struct Resolution<'a> {
    context: &'a Context,
    tracked: &'a Tracked,
    walk: Walk<'a>,
    /// The chain of the record that is held.
    held: Option<Report>,
    /// Whether it has the entity types and shows the trust marks, if that could be told.
    is_wanted: Option<bool>,
}

/// The chains of trust marks' issuers, by issuer.
type Issuers = BTreeMap<String, Found>;

impl<'a> Resolution<'a> {
    fn new(context: &'a Context, tracked: &'a Tracked) -> Self {
        // A list must not bring in the members of a federation that is not to be discovered.
        let all = context.config.federations.iter();
        let federations = all.filter(|f| f.discover || !is_discovered(tracked)).collect();
        let held = tracked.document().and_then(|document| report_of(document));
        let links =
            held.iter().flat_map(|report| &report.links).filter(|link| link.iss != link.sub);
        let mut walk = Walk::new(context, federations, tracked.peer.timing);
        walk.member = Some(Member {
            typed: tracked.learned().typed_url(&tracked.peer),
            // A cache that answers 304 wrongly must not keep a failing member from recovering.
            conditional: tracked.progress().last_error.is_none(),
            rests_on: links.map(|link| (link.sub.clone(), link.iss.clone())).collect(),
            answers: HashMap::new(),
        });
        Self { context, tracked, walk, held, is_wanted: None }
    }

    async fn run(&mut self) -> Outcome {
        if self.walk.federations().is_empty() {
            return Err(Rejection::NoChain("no [[federation]] names an anchor".to_owned()).into());
        }
        let first = match self.resolve().await {
            Err(first) if self.walk.used_old && self.may_be_outdated(&first) => first,
            outcome => return outcome,
        };
        // A superior may have changed its keys or its policy since they were fetched.
        self.walk.insist_on_fresh();
        self.resolve().await.map_err(|second| if first.withdraws { first } else { second })
    }

    /// No superior's news can bring a member's own server back, or make the member wanted.
    fn may_be_outdated(&self, failure: &Failure) -> bool {
        use trust::Code::{HttpStatus, Timeout, Tls, Unreachable};
        let is_outage = [HttpStatus, Timeout, Tls, Unreachable].contains(&failure.rejection.code());
        self.is_wanted != Some(false) && (failure.cause.is_some() || !is_outage)
    }

    async fn resolve(&mut self) -> Outcome {
        let (tracked, Context { rules, clock, .. }) = (self.tracked, self.context);
        let (id, known) = (&tracked.peer.id, tracked.learned());
        let gathered = self.walk.gather(id, Some(tracked.location()), known).await;
        let own = gathered.own.as_ref().ok().map(|(_, served)| served.clone());
        let statements = gathered.evidence();
        let mut issuers = Issuers::new();
        if let Some((statements, own)) = statements.zip(own.as_deref())
            && let Some(seen) = self.unchanged(statements, own, &mut issuers).await
        {
            return Ok(Accepted { verified: None, seen });
        }

        let Found { paths, trouble, has_outage } = self.walk.link(id, gathered, known);
        let chains: Vec<Arc<Chain>> = paths.into_iter().map(|path| path.chain).collect();
        self.classify(&chains, own.as_deref());
        if let Some(trouble) = trouble.filter(|_| chains.is_empty()) {
            return Err(self.failure(trouble, has_outage));
        }
        let wanted = chains.iter().filter(|chain| chain.is_wanted());
        let needed: BTreeSet<&str> = wanted.flat_map(|chain| chain.mark_issuers()).collect();
        self.find_issuers(needed, &mut issuers).await;
        let paths = issuers.values().flat_map(|found| &found.paths);
        let mark_issuers: Vec<Arc<Chain>> = paths.map(|path| path.chain.clone()).collect();
        let case = Case { peer: &tracked.peer, known, rules, now: clock.now() };
        let Resolved { verdict, chain, report, .. } =
            federation::resolve(case, &chains, &mark_issuers).map_err(|failure| {
                blame_issuer(self.failure(failure.into(), has_outage), &issuers)
            })?;
        tracing::debug!(target: STEP, "the chain to {} passes every check", Quoted(chain.anchor_id()));
        let (verified, keys) = match verdict {
            Verdict::Verified(verified) => (verified, None),
            Verdict::AwaitingKeys(awaiting) => match self.fetch_keys(awaiting).await {
                Ok((verified, keys)) => (verified, Some(keys)),
                // The new chain cannot take the place of one that was denied without its keys.
                Err(failure) => return Err(self.withdrawal(has_outage).unwrap_or(failure)),
            },
        };
        let metadata = statements
            .zip(own)
            .map(|(statements, own)| seen(evidence(statements, &report, &issuers), &own));
        let verified = Some(verified).filter(|verified| !self.is_held(verified));
        Ok(Accepted { verified, seen: Seen { metadata, keys } })
    }

    /// If every byte behind the held record was served again, only time can have changed its verdict.
    async fn unchanged(
        &mut self,
        statements: Digest,
        own: &Served,
        issuers: &mut Issuers,
    ) -> Option<Seen> {
        let (document, before) = (self.tracked.document()?, &self.tracked.progress().seen);
        trust::reconfirm(document, self.context.clock.now()).ok()?;
        let held = self.held.clone()?;
        self.find_issuers(outside_issuers(&held), issuers).await;
        let digest = evidence(statements, &held, issuers);
        before.metadata.as_ref().filter(|before| before.digest == digest)?;
        let mut keys = None;
        if let Some(url) = &document.keys_url {
            let served =
                self.walk.fetch_own(url, federation::keys_media_type(document)).await.ok()?;
            before.keys.as_ref().filter(|before| before.digest == served.digest)?;
            keys = Some(seen(served.digest, &served));
        }
        Some(Seen { metadata: Some(seen(digest, own)), keys })
    }

    async fn find_issuers(&mut self, needed: BTreeSet<&str>, issuers: &mut Issuers) {
        for issuer in needed {
            if !issuers.contains_key(issuer) {
                issuers.insert(issuer.to_owned(), self.walk.superior(issuer).await);
            }
        }
    }

    async fn fetch_keys(
        &mut self,
        awaiting: AwaitingKeys,
    ) -> Result<(Verified, SeenBody), Failure> {
        let served =
            self.walk.fetch_own(awaiting.url(), awaiting.accept()).await.map_err(|miss| {
                Failure {
                    retry_after: miss.retry_after,
                    ..miss.rejection.within("its key set").into()
                }
            })?;
        let verified = awaiting
            .with_keys_at(&served.body, &self.context.rules, self.context.clock.now())
            .map_err(|rejection| Failure::of_key_set(rejection, &self.tracked.peer))?;
        Ok((verified, seen(served.digest, &served)))
    }

    /// Tells discovery whether this is an entity to track, and one with a list to follow.
    fn classify(&mut self, chains: &[Arc<Chain>], own: Option<&Served>) {
        let (id, Context { resolver, rules, clock, .. }) = (&self.tracked.peer.id, self.context);
        let Some(own) = own.and_then(|own| own.configuration(id, rules).ok()) else { return };
        let Some(shortest) = chains.first() else {
            // An intermediate stays in sight until its chain holds, since its list waits for that.
            let may_be_wanted =
                self.walk.federations().iter().any(|f| own.has_wanted_type(&f.terms));
            self.is_wanted = (!may_be_wanted && !own.has_list()).then_some(false);
            return;
        };
        self.is_wanted = Some(chains.iter().any(|chain| chain.is_wanted() && chain.shows_marks()));
        if own.has_list() && resolver.ledger.note_intermediate(shortest, clock.now()) {
            resolver.discovery.ask_for_pass();
        }
    }

    fn is_held(&self, verified: &Verified) -> bool {
        let same = |held| Digest::of_json(held) == Digest::of_json(verified.document());
        verified.learned() == self.tracked.learned() && self.tracked.document().is_some_and(same)
    }

    fn failure(&self, trouble: Trouble, has_outage: bool) -> Failure {
        self.withdrawal(has_outage).unwrap_or_else(|| self.told(trouble))
    }

    /// A link of the record's own chain was denied, and no other path that once held may still.
    /// A member can exhaust the walk at will, so that is no outage.
    fn withdrawal(&self, has_outage: bool) -> Option<Failure> {
        let denial =
            self.walk.denial.clone().filter(|_| !has_outage || self.walk.is_exhausted())?;
        Some(Failure { withdraws: true, ..self.told(denial) })
    }

    fn told(&self, mut trouble: Trouble) -> Failure {
        let id = &self.tracked.peer.id;
        if trouble.failure.report.links.first().is_some_and(|link| link.iss != *id) {
            trouble = trouble.over(id, id);
        }
        let cause =
            Some(trouble.failure.entity.as_str()).filter(|entity| entity != id).map(Box::from);
        Failure { retry_after: trouble.retry_after, cause, ..trouble.failure.into() }
    }
}

/// Where a mark failed for want of its issuer's chain, says what is wrong with that chain.
fn blame_issuer(mut failure: Failure, issuers: &Issuers) -> Failure {
    let mut broken = issuers.values().filter(|found| found.paths.is_empty());
    if let Some(trouble) = broken.find_map(|found| found.trouble.as_ref())
        && failure.rejection.code() == trust::Code::NoChain
        && !failure.withdraws
    {
        let place = "the issuer of a required trust mark has no chain";
        failure.rejection = trouble.failure.rejection.clone().within(place);
        failure.cause = Some(trouble.failure.entity.as_str().into());
    }
    failure
}

/// The issuers of a report's marks that are not in its chain.
fn outside_issuers(report: &Report) -> BTreeSet<&str> {
    let issuers = report.marks.iter().map(|mark| mark.iss.as_str());
    issuers.filter(|issuer| report.links.iter().all(|link| link.iss != *issuer)).collect()
}

/// A hash of every statement that a verdict rests on.
fn evidence(statements: Digest, report: &Report, issuers: &Issuers) -> Digest {
    let found = outside_issuers(report).into_iter().filter_map(|issuer| issuers.get(issuer));
    combine(found.flat_map(|found| &found.paths).map(|path| path.evidence).chain([statements]))
}

fn seen(digest: Digest, served: &Served) -> SeenBody {
    SeenBody { digest, validators: None, fresh_for: served.fresh_for.map(|hint| hint.as_secs()) }
}
