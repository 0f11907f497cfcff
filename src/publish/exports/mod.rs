//! Keeps the files of each `[[export]]` in step with the trusted set, and tells their consumers.
//!
//! A consumer whose reload fails keeps its old keys. So a file that loses its peer is never
//! deleted: it becomes a *blank*, which still loads and accepts nothing. A failure shows as a
//! fault, is retried, and holds up no other file.

mod content;
mod files;
mod haproxy;
mod hook;
mod ledger;
mod pem;
mod plan;
mod writer;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, watch};
use tokio::time::Instant;

use hook::Runner;
pub(crate) use ledger::Ledger;
use plan::Planner;
use writer::{Report, Writer};

use crate::clock::Millis;
use crate::config::Config;
use crate::daemon::Services;
use crate::disk;
use crate::view::Fault;

/// How often every file is compared with what it should hold, in case something else changed it.
const AUDIT_EVERY: Duration = Duration::from_secs(600);
const LEAST_REST: Duration = Duration::from_millis(50);
const USUAL_REST_LIMIT: Duration = Duration::from_secs(1);
const COMMAND_POLL: Duration = Duration::from_millis(100);

/// An export's `path`, which names it in faults and in the ledger.
type Name = Arc<str>;

pub(crate) struct Exports {
    services: Arc<Services>,
    state: Mutex<State>,
}

struct State {
    /// Shared with the thread of each pass, while `State` is locked.
    work: Arc<parking_lot::Mutex<(Planner, Writer)>>,
    config: Option<Arc<Config>>,
    commits: watch::Receiver<()>,
    /// When a renewal that was put off must be written.
    renewal_due: Option<Millis>,
    audit_at: Instant,
    failed_audits: u32,
    write_faults: BTreeMap<Name, String>,
    runners: BTreeMap<Name, Runner>,
    /// Each with the number of failures in a row, since the metrics count every report.
    shown_faults: BTreeMap<Name, (String, u32)>,
}

impl Exports {
    pub fn new(services: Arc<Services>, ledger: Ledger) -> Self {
        let owed = ledger.hooks().filter(|(_, hook)| hook.owed);
        let state = State {
            runners: owed.map(|(name, _)| (name.clone(), Runner::owed())).collect(),
            work: Arc::new((Planner::default(), Writer::new(ledger)).into()),
            config: None,
            commits: services.view.subscribe(),
            renewal_due: None,
            audit_at: Instant::now(),
            failed_audits: 0,
            write_faults: BTreeMap::new(),
            shown_faults: BTreeMap::new(),
        };
        Self { services, state: Mutex::new(state) }
    }

    /// Writes what is due, and starts the commands that are. Returns whether any is unfinished.
    pub async fn step(&self) -> bool {
        let mut state = self.state.lock().await;
        state.write(&self.services, false).await;
        state.run_commands(false).await;
        state.show_faults(&self.services);
        !state.runners.is_empty()
    }

    /// Does all that is owed, without a pause before any retry. With `renewals`, those too that
    /// could have waited.
    pub async fn finish(&self, renewals: bool) {
        let mut state = self.state.lock().await;
        if !state.write_faults.is_empty() {
            state.audit_at = Instant::now();
        }
        state.write(&self.services, renewals).await;
        state.run_commands(true).await;
        state.show_faults(&self.services);
    }

    /// Runs until the daemon stops, and never stops in the middle of a write.
    pub async fn follow(self: Arc<Self>) {
        let Services { view, stop, .. } = &*self.services;
        let (mut commits, mut reloads) = (view.subscribe(), self.services.reloads());
        while !stop.is_cancelled() {
            let started = Instant::now();
            let commands_pending = self.step().await;
            // Looking for changes takes a twentieth of a core at most, and writing two thirds.
            let took = started.elapsed();
            let rest = (took * 20).clamp(LEAST_REST, USUAL_REST_LIMIT).max(took / 2);
            let tick = if commands_pending { COMMAND_POLL } else { USUAL_REST_LIMIT };
            let wait = async {
                tokio::time::sleep(rest).await;
                tokio::select! {
                    _ = commits.changed() => {}
                    _ = reloads.changed() => {}
                    () = tokio::time::sleep(tick) => {}
                }
            };
            stop.run_until_cancelled(wait).await;
        }
    }
}

impl State {
    async fn write(&mut self, services: &Services, renewals: bool) {
        let is_current =
            |config: &Arc<Config>| self.config.as_ref().is_some_and(|old| Arc::ptr_eq(old, config));
        let (audit_due, running) = (Instant::now() >= self.audit_at, services.config());
        let has_news = self.commits.has_changed().unwrap_or(true)
            || self.renewal_due.is_some_and(|due| renewals || due <= services.clock.millis());
        if is_current(&running) && !audit_due && (running.exports.is_empty() || !has_news) {
            return;
        }
        self.commits.mark_unchanged();
        let (config, mut peers) = services.config_and_peers().await;
        let reloaded = !is_current(&config);
        let audit = reloaded || audit_due;
        self.config = Some(config.clone());
        if config.exports.is_empty() {
            // The planner would hold on to them until the next audit.
            peers = Vec::new();
        }
        if reloaded {
            warn_of_unknown_peers(&config, services);
        }
        let (work, exports, clock) =
            (self.work.clone(), config.exports.clone(), services.clock.clone());
        let pass = disk::on_own_thread(move || {
            let (planner, writer) = &mut *work.lock();
            let plan = if audit {
                planner.everything(&exports, peers, clock.now())
            } else {
                planner.changes(&exports, peers, clock.millis(), renewals)
            };
            writer.carry_out(plan, &exports, clock.now())
        });
        let Report { changed, failed } = pass.await.unwrap_or_else(|error| {
            let failed =
                config.exports.iter().map(|export| (export.path.clone(), error.to_string()));
            Report { changed: BTreeSet::new(), failed: failed.collect() }
        });
        self.renewal_due = self.work.lock().0.next_due();
        for name in changed {
            self.runners.entry(name).or_insert_with(Runner::owed).note_change();
        }
        if audit {
            self.write_faults.clear();
            self.audit_at = Instant::now() + AUDIT_EVERY;
            self.failed_audits =
                if failed.is_empty() { 0 } else { self.failed_audits.saturating_add(1) };
        }
        if !failed.is_empty() {
            self.audit_at = self.audit_at.min(Instant::now() + backoff(self.failed_audits));
            self.write_faults.extend(failed);
        }
    }

    async fn run_commands(&mut self, hurry: bool) {
        for (name, mut runner) in std::mem::take(&mut self.runners) {
            let Some(hook) = self.work.lock().1.ledger.hook(&name).cloned() else { continue };
            let configured = self.config.iter().flat_map(|c| &c.exports).any(|e| e.path == name);
            if runner.advance(&name, &hook, hurry).await || (!configured && runner.gives_up(&name))
            {
                self.work.lock().1.ledger.set_owed(&name, false);
                let work = self.work.clone();
                // If this is lost, the command merely runs once more after a restart.
                let _ = disk::on_own_thread(move || work.lock().1.ledger.flush()).await;
            } else {
                self.runners.insert(name, runner);
            }
        }
    }

    fn show_faults(&mut self, services: &Services) {
        let commands =
            self.runners.iter().filter_map(|(name, runner)| Some((name, runner.fault()?)));
        let writes = self.write_faults.iter().map(|(name, why)| (name, (why, self.failed_audits)));
        let faults = commands.chain(writes).map(|(name, (why, failures))| {
            (name.clone(), (format!("export {name}: {why}"), failures))
        });
        let before = std::mem::replace(&mut self.shown_faults, faults.collect());
        for name in before.keys().chain(self.shown_faults.keys()).collect::<BTreeSet<_>>() {
            let fault = self.shown_faults.get(name);
            if fault != before.get(name) {
                let message = fault.map(|(message, _)| message.clone());
                services.view.set_fault(Fault::Export(name.to_string()), message);
            }
        }
    }
}

/// From a second to a minute.
fn backoff(failures: u32) -> Duration {
    Duration::from_secs((1 << failures.saturating_sub(1).min(6)).min(60))
}

/// No error, since the peer may yet register, and since removing a peer must always take effect.
fn warn_of_unknown_peers(config: &Config, services: &Services) {
    for export in &config.exports {
        for peer in export.peers.iter().flatten().filter(|peer| services.view.find(peer).is_none())
        {
            tracing::warn!("export {}: no peer has the name or identifier {peer:?}", export.path);
        }
    }
}
