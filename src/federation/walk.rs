//! One walk from an entity up its authority hints, to every anchor that they lead to (§10.1).
//!
//! It has two steps for each entity. [`Walk::gather`] fetches, and [`Walk::link`] verifies, so that
//! a member whose statements are the same as last time can stop in between.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::time::{Instant, timeout_at};
use url::Url;

use super::download::{Answer, Miss, Served, request};
use super::findings::{Found, Gathered, Offer, Path, Trouble, Weight, combine};
use super::ledger::Rank;
use super::shared::Place;
use crate::config::Federation;
use crate::refresh::Context;
use crate::text::Quoted;
use crate::trust::federation::{
    Chain, MAX_HINTS, MAX_INTERMEDIATES, STATEMENT_MEDIA_TYPE, claimed_hints,
};
use crate::trust::{Learned, Rejection, Timing, address};

/// The most hints, each leading to an anchor by way of one more intermediate, and then some.
/// Shared statements count too, so this bounds the work as well as the requests.
const MAX_STATEMENTS: usize = 100;
/// A walk may take this many times `[http] timeout`: a few dead ends, and a wait at a busy origin.
const PATIENCE: u32 = 12;
/// Paths multiply from level to level. The shortest are kept.
const MAX_PATHS: usize = MAX_HINTS;

pub(super) struct Walk<'a> {
    context: &'a Context,
    federations: Vec<&'a Federation>,
    /// How old a shared statement may be.
    timing: Timing,
    /// Set if a member is being resolved.
    pub member: Option<Member<'a>>,
    /// Whether a shared statement was older than `min_interval`.
    pub used_old: bool,
    /// A `not_found` for a link of the chain that the member's record rests on.
    pub denial: Option<Trouble>,
    /// The entities on the way here, lowest first.
    trail: Vec<String>,
    statements: usize,
    deadline: Instant,
}

pub(super) struct Member<'a> {
    /// Its URL, if the operator typed it.
    pub typed: Option<&'a Url>,
    pub conditional: bool,
    /// The superior of each entity in the chain that its record rests on.
    pub rests_on: HashMap<String, String>,
    /// What was fetched for it alone, so that nothing is asked for twice.
    pub answers: HashMap<(Url, &'static str), Answer>,
}

impl<'a> Walk<'a> {
    pub fn new(context: &'a Context, federations: Vec<&'a Federation>, timing: Timing) -> Self {
        Self {
            context,
            federations,
            timing,
            member: None,
            used_old: false,
            denial: None,
            trail: Vec::new(),
            statements: 0,
            deadline: Instant::now() + context.config.http.timeout.0 * PATIENCE,
        }
    }

    pub fn federations(&self) -> &[&'a Federation] {
        &self.federations
    }

    /// Whether it ran into a limit, and so may have left superiors unasked.
    pub fn is_exhausted(&self) -> bool {
        self.statements > MAX_STATEMENTS || Instant::now() >= self.deadline
    }

    /// Starts over, taking only shared statements that are younger than `min_interval`.
    pub fn insist_on_fresh(&mut self) {
        (self.timing.max_interval, self.statements) = (self.timing.min_interval, 0);
    }

    /// The chains of an anchor, an intermediate or a trust mark's issuer.
    pub fn superior<'w>(&'w mut self, id: &'w str) -> BoxFuture<'w, Found> {
        Box::pin(async move {
            // Read before the statements are, or a newer one that another walk accepts in the
            // meantime would make these look replayed.
            let known = self.context.resolver.ledger.known(Rank::Intermediate, id);
            let gathered = self.gather(id, None, &known).await;
            self.link(id, gathered, &known)
        })
    }

    /// Fetches what there is about `id`. A member has its own `location`, and shares nothing.
    pub async fn gather(&mut self, id: &str, location: Option<&Url>, known: &Learned) -> Gathered {
        // An anchor's mark is shared, so its configuration must be too.
        let location = location.filter(|_| self.anchored_at(id).is_none());
        let is_shared = location.is_none();
        let own = self.configuration(id, location).await;
        let hints = own.as_ref().ok().and_then(|(_, served)| {
            let parsed = || served.configuration(id, &self.context.rules).ok();
            let claimed = if is_shared { None } else { claimed_hints(&served.body) };
            claimed.or_else(|| Some(parsed()?.authority_hints().to_vec()))
        });
        let mut gathered = Gathered { own, offers: Vec::new(), found: Found::default(), is_shared };
        self.trail.push(id.to_owned());
        for superior in self.candidates(id, hints.as_deref(), known) {
            let is_hinted = hints.as_ref().is_none_or(|hints| hints.contains(&superior));
            let is_out = match self.ask(&superior, id, is_shared).await {
                Ok(offer) => {
                    gathered.offers.push(offer);
                    hints.is_none()
                }
                Err(above) => {
                    gathered.found.note(above.trouble);
                    above.has_outage
                }
            };
            // Anyone can name a superior that is out of reach, so only one that vouched counts.
            let has_vouched = known.statement_iats.contains_key(&superior);
            gathered.found.has_outage |= is_out && is_hinted && has_vouched;
        }
        self.trail.pop();
        gathered
    }

    /// Verifies what was gathered, against the marks in `known`.
    pub fn link(&self, id: &str, gathered: Gathered, known: &Learned) -> Found {
        let Gathered { own, offers, mut found, is_shared } = gathered;
        let Context { rules, resolver, clock, .. } = self.context;
        let (now, anchored) = (clock.now(), self.anchored_at(id));
        let parsed = own.as_ref().map_err(Trouble::clone).and_then(|(place, served)| {
            Ok((place, served.digest, served.configuration(id, rules)?))
        });
        let (place, digest, configuration) = match parsed {
            Ok(parsed) => parsed,
            Err(trouble) => {
                let has_outage = found.has_outage || anchored.is_some();
                return Found { paths: Vec::new(), trouble: Some(trouble), has_outage };
            }
        };
        let keep = |found: &mut Found, chain: Arc<Chain>, evidence, about: Option<&Place>| {
            if is_shared {
                about.into_iter().chain([place]).for_each(|place| resolver.shared.prove(place));
                if resolver.ledger.learn(&chain, now) {
                    resolver.discovery.ask_for_pass();
                }
            }
            found.paths.push(Path { chain, evidence });
        };
        if let Some(federation) = anchored {
            let known = resolver.ledger.known(Rank::Anchor, id);
            match Chain::anchor(&federation.terms, configuration, &known, now) {
                Ok(chain) => keep(&mut found, chain, digest, None),
                Err(failure) => (found.trouble, found.has_outage) = (Some(failure.into()), true),
            }
        }
        for Offer { place: about, served, above } in &offers {
            for path in above {
                let statement = served.subordinate(&about.issuer, id, rules);
                let statement = statement.map_err(|failure| failure.under(&path.chain));
                match statement.and_then(|s| path.chain.extend(s, configuration, known, now)) {
                    Ok(chain) => {
                        let evidence = combine([path.evidence, served.digest, digest]);
                        keep(&mut found, chain, evidence, Some(about));
                    }
                    Err(failure) => found.note(Some(failure.into())),
                }
            }
        }
        found.paths.sort_by_key(|path| path.chain.depth());
        found.paths.truncate(MAX_PATHS);
        if found.paths.is_empty() && found.trouble.is_none() {
            let mut why = "it is not a configured anchor, and has no authority_hints".to_owned();
            let bare = id.trim_end_matches('/');
            if self.federations.iter().any(|near| near.anchor.trim_end_matches('/') == bare) {
                why += "; a configured anchor differs from it only by a trailing slash";
            }
            found.trouble = Some(Trouble::dead_end(id, id, why));
        }
        found
    }

    /// Fetches something for the member alone.
    pub async fn fetch_own(&mut self, url: &Url, accept: &'static str) -> Answer {
        let key = (url.clone(), accept);
        if let Some(answer) = self.member.as_ref().and_then(|member| member.answers.get(&key)) {
            return answer.clone();
        }
        let (context, member) = (self.context, self.member.as_ref());
        let request = request(context, url, member.and_then(|member| member.typed), accept);
        let conditional = member.is_some_and(|member| member.conditional);
        let download = context.resolver.downloads.get(context, request, conditional);
        let answer = self.within_limits(url, download).await.flatten();
        if let Some(member) = &mut self.member {
            member.answers.insert(key, answer.clone());
        }
        answer
    }

    fn anchored_at(&self, id: &str) -> Option<&'a Federation> {
        self.federations.iter().copied().find(|federation| federation.anchor == id)
    }

    /// Whom to ask about `id`. Those who vouched for it are asked even if its configuration is gone
    /// or names others, so that it cannot escape a withdrawal by going silent. They come first, so
    /// that strangers cannot use up the limits before them.
    fn candidates(&self, id: &str, hints: Option<&[String]>, known: &Learned) -> Vec<String> {
        if self.federations.iter().all(|federation| self.trail.contains(&federation.anchor)) {
            return Vec::new();
        }
        let rests_on = self.member.as_ref().and_then(|member| member.rests_on.get(id));
        let former = known.statement_iats.keys().filter(|_| hints.is_none());
        let hinted = hints.unwrap_or_default();
        let vouched = hinted.iter().filter(|hint| known.statement_iats.contains_key(*hint));
        let mut candidates = Vec::new();
        for superior in rests_on.into_iter().chain(vouched).chain(hinted).chain(former) {
            if !candidates.contains(superior) {
                candidates.push(superior.clone());
            }
        }
        candidates
    }

    async fn configuration(
        &mut self,
        id: &str,
        location: Option<&Url>,
    ) -> Result<(Place, Arc<Served>), Trouble> {
        let missed = |miss| Trouble::of(id, id, miss);
        let most_lenient = self.federations.iter().max_by_key(|f| f.terms.allow_http);
        let url = match (location, most_lenient) {
            (Some(url), _) => Ok(url.clone()),
            (None, Some(federation)) => federation.terms.configuration_url(id),
            (None, None) => Err(Rejection::NoChain("no [[federation]] applies".to_owned())),
        };
        let url = url.map_err(|rejection| missed(rejection.into()))?;
        let place = Place { url, issuer: id.to_owned(), subject: id.to_owned() };
        let served = self.fetch(&place, location.is_none()).await.map_err(missed)?;
        Ok((place, served))
    }

    /// Finds the chains of `superior`, and fetches its statement about `id`.
    async fn ask(&mut self, superior: &str, id: &str, is_shared: bool) -> Result<Offer, Found> {
        let failed =
            |trouble, has_outage| Found { paths: Vec::new(), trouble: Some(trouble), has_outage };
        if self.trail.iter().any(|below| below == superior) {
            let why = format!("the authority_hints loop back to {}", Quoted(superior));
            return Err(failed(Trouble::dead_end(superior, id, why), false));
        }
        if self.trail.len() > MAX_INTERMEDIATES + 1 {
            let why = format!("no anchor is within the limit of {MAX_INTERMEDIATES} intermediates");
            return Err(failed(Trouble::dead_end(superior, id, why), false));
        }
        let mut above = self.superior(superior).await;
        let Some(chain) = above.paths.first().map(|path| path.chain.clone()) else {
            above.trouble = above.trouble.map(|trouble| trouble.over(superior, id));
            return Err(above);
        };
        let missed = |miss| {
            let trouble = Trouble::of(superior, id, miss);
            Trouble { failure: trouble.failure.under(&chain), ..trouble }
        };
        let url = chain.fetch_url(id).map_err(|error| failed(missed(error.into()), true))?;
        let place = Place { url, issuer: superior.to_owned(), subject: id.to_owned() };
        match self.fetch(&place, is_shared).await {
            Ok(served) => Ok(Offer { place, served, above: above.paths }),
            Err(miss) if miss.not_found => {
                let why = "the superior answers not_found, so it does not vouch for this entity";
                let trouble = missed(Rejection::NoChain(why.to_owned()).into());
                let trouble = Trouble { weight: Weight::Denied, ..trouble };
                self.note_denial(&place, &trouble);
                Err(failed(trouble, false))
            }
            Err(miss) => Err(failed(missed(miss), true)),
        }
    }

    fn note_denial(&mut self, place: &Place, trouble: &Trouble) {
        let rests_on = self.member.as_ref().and_then(|m| m.rests_on.get(&place.subject));
        if rests_on == Some(&place.issuer) && self.denial.is_none() {
            let lower = self.trail.windows(2).rev();
            self.denial = Some(lower.fold(trouble.clone(), |t, pair| t.over(&pair[1], &pair[0])));
        }
    }

    async fn fetch(&mut self, place: &Place, is_shared: bool) -> Answer {
        if !is_shared {
            return self.fetch_own(&place.url, STATEMENT_MEDIA_TYPE).await;
        }
        self.statements += 1;
        if self.statements > MAX_STATEMENTS {
            let why =
                format!("the search exceeds the limit of {MAX_STATEMENTS} superiors' statements");
            return Err(Rejection::NoChain(why).into());
        }
        let (context, timing) = (self.context, self.timing);
        let shared = context.resolver.shared.get(context, place, &timing);
        let (answer, age) = self.within_limits(&place.url, shared).await?;
        self.used_old |= age >= timing.min_interval;
        answer
    }

    async fn within_limits<T>(&self, url: &Url, step: impl Future<Output = T>) -> Result<T, Miss> {
        let late = || {
            let seconds = (self.context.config.http.timeout.0 * PATIENCE).as_secs() as i64;
            let timeout = Rejection::Timeout { url: address::shown(url), seconds };
            timeout.within("the time for one resolution ran out").into()
        };
        if Instant::now() >= self.deadline {
            return Err(late());
        }
        timeout_at(self.deadline, step).await.map_err(|_| late())
    }
}
