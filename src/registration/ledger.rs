//! The provider's records: associations that await step 4, and the codes of connected consumers.
//! Each function runs inside one `engine.change`, so nothing comes between a check and its effect.

use std::sync::Arc;

use axum::http::StatusCode;
use serde::{Deserialize, Serialize};

use super::denial::Denial;
use super::limits::Source;
use crate::clock::Millis;
use crate::refresh::{Accepted, Refusal, Roster, Shelf};
use crate::text::date;
use crate::tracked::Tracked;
use crate::trust::registration::CodeHash;
use crate::trust::{Algorithm, Credential, Peer, UnixTime, default_name};

/// How long a consumer waits for approval before it is dropped.
const UNAPPROVED_SECONDS: i64 = 14 * 86_400;

/// A credential that someone asked for under an identifier. With a secret, it is also the block.
#[derive(Deserialize, Serialize)]
pub(super) struct Association {
    pub code: CodeHash,
    pub alg: Algorithm,
    pub credential: Credential,
    pub source: Source,
    pub lapses_at: UnixTime,
}

#[derive(Deserialize, Serialize)]
struct Consumer {
    code: CodeHash,
    connected_at: UnixTime,
}

/// What a connect code is good for.
pub(super) enum Standing {
    Associated(Association),
    Connected(Arc<Tracked>),
}

pub(super) fn associate(
    roster: &mut Roster,
    id: &str,
    new: &Association,
    (max_pending, max_per_source): (usize, usize),
) -> Result<(), Denial> {
    if roster.is_taken(id, &default_name(id)) {
        return Err(Denial::taken());
    }
    if new.alg.is_hmac()
        && let Some(block) =
            pending(roster, &Shelf::Associations.place_of(id)).find(|held| held.alg.is_hmac())
    {
        let description = format!(
            "a secret was issued for this client_id, which is blocked until {}; a public key can \
             be associated now",
            date(block.lapses_at)
        );
        let denial = Denial::new(StatusCode::CONFLICT, "blocked", description);
        return Err(denial.retry_after(block.lapses_at - roster.now()));
    }
    let all: Vec<Source> =
        pending(roster, Shelf::Associations.prefix()).map(|a| a.source).collect();
    let from_source = all.iter().filter(|source| **source == new.source).count();
    if all.len() >= max_pending || from_source >= max_per_source {
        return Err(Denial::too_many("associations are pending"));
    }
    roster.keep(association_name(id, new.code), new);
    Ok(())
}

/// Takes back an association that nobody was told of.
pub(super) fn retract(roster: &mut Roster, id: &str, code: CodeHash) {
    roster.discard(&association_name(id, code));
}

pub(super) fn standing(roster: &Roster, id: &str, code: CodeHash) -> Result<Standing, Denial> {
    if let Some((tracked, _)) = consumer(roster, id).filter(|(_, held)| held.matches(code)) {
        return Ok(Standing::Connected(tracked));
    }
    let association = pending(roster, &Shelf::Associations.place_of(id))
        .find(|association| association.code.matches(code))
        .ok_or_else(Denial::bad_code)?;
    if roster.is_taken(id, &default_name(id)) {
        return Err(Denial::taken());
    }
    Ok(Standing::Associated(association))
}

/// A connected consumer and its code.
pub(super) fn consumer(roster: &Roster, id: &str) -> Option<(Arc<Tracked>, CodeHash)> {
    let consumer: Consumer = roster.kept(&Shelf::Consumers.place_of(id))?;
    Some((roster.get(id)?.clone(), consumer.code))
}

/// Commits step 4. The code is judged again, since another may have won while this one fetched.
pub(super) fn connect(
    roster: &mut Roster,
    (peer, code): (Arc<Peer>, CodeHash),
    (accepted, started): (Accepted, Millis),
    max_unapproved: usize,
) -> Result<Arc<Tracked>, Denial> {
    let id = peer.id.clone();
    if let Standing::Connected(tracked) = standing(roster, &id, code)? {
        return Ok(tracked);
    }
    if !peer.approved && unapproved(roster).count() >= max_unapproved {
        return Err(Denial::too_many("consumers await approval"));
    }
    roster.discard_registration(&id);
    roster.keep(Shelf::Consumers.place_of(&id), &Consumer { code, connected_at: roster.now() });
    roster.admit(peer, accepted, started);
    Ok(roster.named(&id)?)
}

/// Approving twice is no error.
pub(super) fn approve(roster: &mut Roster, peer: &str) -> Result<Arc<Tracked>, Refusal> {
    let held = roster.named(peer)?.peer.clone();
    if consumer(roster, &held.id).is_none() {
        return Err(Refusal::Invalid(format!("{} did not register with us", held.name)));
    }
    if !held.approved {
        roster.redefine(Peer { approved: true, ..Peer::clone(&held) });
    }
    roster.named(peer)
}

/// Returns the identifier.
pub(super) fn reject(roster: &mut Roster, peer: &str) -> Result<String, Refusal> {
    let held = roster.named(peer)?.peer.clone();
    if held.approved {
        return Err(Refusal::Invalid(format!(
            "{} is not waiting for approval; `metafresh forget` removes a registered peer",
            held.name
        )));
    }
    Ok(roster.forget(&held.id)?.to_string())
}

/// Drops lapsed associations, and consumers that nobody approved in time.
pub(super) fn sweep(roster: &mut Roster) -> Result<(), Refusal> {
    let now = roster.now();
    let lapsed: Vec<String> = roster
        .kept_under(Shelf::Associations.prefix())
        .filter(|name| roster.kept::<Association>(name).is_none_or(|held| held.lapses_at <= now))
        .cloned()
        .collect();
    lapsed.iter().for_each(|name| roster.discard(name));
    let overdue: Vec<String> = unapproved(roster)
        .filter(|id| {
            let consumer = roster.kept::<Consumer>(&Shelf::Consumers.place_of(id));
            consumer.is_some_and(|held| held.connected_at + UNAPPROVED_SECONDS <= now)
        })
        .cloned()
        .collect();
    overdue.iter().try_for_each(|id| roster.forget(id).map(drop))
}

fn pending<'a>(roster: &'a Roster, prefix: &'a str) -> impl Iterator<Item = Association> {
    let all = roster.kept_under(prefix).filter_map(|name| roster.kept::<Association>(name));
    all.filter(|association| association.lapses_at > roster.now())
}

fn unapproved(roster: &Roster) -> impl Iterator<Item = &String> {
    roster.all().filter(|tracked| !tracked.peer.approved).map(|tracked| &tracked.peer.id)
}

fn association_name(id: &str, code: CodeHash) -> String {
    format!("{}/{}", Shelf::Associations.place_of(id), code.digest())
}
