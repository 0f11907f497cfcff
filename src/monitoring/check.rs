//! The verdict of `metafresh check`, in the form that monitoring plugins use.

use serde::{Deserialize, Serialize};

use super::health::{Condition, Severity, Thresholds};
use super::survey::{Incident, Survey};
use crate::config::Interval;
use crate::daemon::Services;
use crate::record::Source;
use crate::refresh::Refusal;
use crate::status::State;
use crate::text::{printable, shorten};
use crate::view::Fault;

/// Monitoring systems show one line in lists and pages, and keep a few kilobytes in all.
const MAX_PHRASES: usize = 3;
const MAX_DETAILS: usize = 10;
const MAX_LINE_CHARS: usize = 300;

#[derive(Serialize, Deserialize)]
pub(crate) struct Question {
    /// Empty for all.
    pub peers: Vec<String>,
    pub warn: Option<Interval>,
    pub critical: Option<Interval>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Verdict {
    pub exit_code: u8,
    pub output: String,
}

struct Finding {
    severity: Severity,
    phrase: String,
    evidence: Option<String>,
}

pub(crate) async fn answer(services: &Services, question: Question) -> Result<Verdict, Refusal> {
    let configured = services.config().monitoring.thresholds();
    let thresholds = Thresholds {
        warn: question.warn.unwrap_or(configured.warn),
        critical: question.critical.unwrap_or(configured.critical),
    };
    let named = !question.peers.is_empty();
    let find = |peer: String| services.view.find(&peer).ok_or(Refusal::UnknownPeer(peer));
    let mut peers = question.peers.into_iter().map(find).collect::<Result<Vec<_>, _>>()?;
    peers.sort_by(|a, b| a.peer.id.cmp(&b.peer.id));
    peers.dedup_by(|a, b| a.peer.id == b.peer.id);
    let peers = if named { peers } else { services.view.all() };
    let survey = Survey::of(peers, thresholds, services.clock.now());

    let mut findings = of_daemon(services, &survey, named).await;
    findings.extend(survey.incidents.iter().map(|incident| of_incident(incident, &survey, named)));
    findings.sort_by_key(|finding| finding.severity);
    Ok(verdict(&findings, &survey))
}

/// A fault that keeps results from consumers concerns every peer. Others concern only the whole.
async fn of_daemon(services: &Services, survey: &Survey, named: bool) -> Vec<Finding> {
    let stalled =
        services.engine.pulse().await.err().map(|why| (Severity::Critical, why.to_owned()));
    let faults =
        survey.other_faults(&services.view).into_iter().filter_map(
            |(fault, message)| match fault {
                Fault::Store | Fault::Snapshot => Some((Severity::Critical, message)),
                _ => (!named).then_some((Severity::Warning, message)),
            },
        );
    let finding = |(severity, phrase)| Finding { severity, phrase, evidence: None };
    stalled.into_iter().chain(faults).map(finding).collect()
}

fn of_incident(incident: &Incident, survey: &Survey, named: bool) -> Finding {
    let tracked = &incident.worst.tracked;
    let error = tracked.progress().last_error.as_ref();
    // Whoever names a discovered member relies on it.
    let missed = named
        && tracked.peer.source == Source::Federation
        && tracked.state(survey.now) != State::Trusted;
    let code = error.map(|error| format!(" ({})", error.code)).unwrap_or_default();
    Finding {
        severity: if missed { Severity::Critical } else { incident.worst.health.severity },
        phrase: incident.phrase(survey.now) + &code,
        evidence: error.map(|error| error.message.clone()),
    }
}

fn verdict(findings: &[Finding], survey: &Survey) -> Verdict {
    let (exit_code, word) = match findings.first().map(|finding| finding.severity) {
        Some(Severity::Critical) => (2, "CRITICAL"),
        Some(Severity::Warning) => (1, "WARNING"),
        _ => (0, "OK"),
    };
    let alarming = findings.iter().filter(|finding| finding.severity <= Severity::Warning).count();
    let mut phrases: Vec<String> = findings[..alarming.min(MAX_PHRASES)]
        .iter()
        .map(|finding| plain(&finding.phrase))
        .collect();
    phrases
        .extend((alarming > MAX_PHRASES).then(|| format!("and {} more", alarming - MAX_PHRASES)));
    phrases.push(format!("{} of {} peers trusted", survey.trusted().count(), survey.peers.len()));

    let mut lines =
        vec![format!("METAFRESH {word} - {} | {}", phrases.join(", "), performance(survey))];
    for Finding { severity, phrase, evidence } in findings.iter().take(MAX_DETAILS) {
        let evidence = evidence.as_ref().map(|text| format!(": {text}")).unwrap_or_default();
        lines.push(plain(&format!("{severity}: {phrase}{evidence}")));
    }
    let left_out = findings.len().saturating_sub(MAX_DETAILS);
    lines.extend((left_out > 0).then(|| format!("and {left_out} more: see `metafresh status`")));
    Verdict { exit_code, output: lines.join("\n") }
}

fn performance(survey: &Survey) -> String {
    let total = survey.peers.len();
    let troubles = Condition::ALL.iter().filter(|condition| **condition != Condition::Trusted);
    let counts = troubles.map(|condition| (condition.as_str(), survey.count(*condition)));
    let counts = [("trusted", survey.trusted().count())].into_iter().chain(counts);
    let mut data = vec![format!("peers={total};;;0")];
    data.extend(counts.map(|(label, count)| format!("{label}={count};;;0;{total}")));
    let first_expiry = survey.trusted().filter_map(|tracked| tracked.expires_at()).min();
    data.extend(first_expiry.map(|at| format!("next_expiry={}s;;;0", at - survey.now)));
    data.join(" ")
}

/// A bar would start performance data, and some monitoring consoles render markup.
pub(crate) fn plain(text: &str) -> String {
    let line = shorten(&printable(text), MAX_LINE_CHARS);
    line.replace('|', "\\u{7c}").replace('<', "\\u{3c}")
}
