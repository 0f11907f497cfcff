//! What happens with time: keys take over, associations lapse, and providers hear of our changes.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::future::join_all;

use super::link::{Link, Stage};
use super::{Registrar, ledger};
use crate::clock::Millis;
use crate::refresh::Shelf;
use crate::text::Quoted;
use crate::trust::Digest;

const ROUND: Millis = 60_000;
/// A provider refreshes by itself too, so a prompt is not worth more rounds than these.
const MAX_PROMPTS: u32 = 5;

/// How often each provider could not be told of the present content.
#[derive(Default)]
pub(super) struct FailedPrompts {
    content: Option<Digest>,
    counts: HashMap<String, u32>,
}

pub(super) async fn follow(registrar: Arc<Registrar>) {
    let services = &registrar.services;
    let (clock, mut reloads) = (&services.clock, services.reloads());
    let rounds = async {
        loop {
            let began = clock.millis();
            registrar.tend().await;
            // A handover that is overdue could not be stored, and waits for the next round.
            let handover = registrar.keyring().next_handover().map(|at| at * 1000);
            let next = handover.filter(|at| *at > began).unwrap_or(Millis::MAX).min(began + ROUND);
            while (began..next).contains(&clock.millis()) {
                tokio::select! {
                    () = clock.nap_until(next) => {}
                    () = registrar.upkeep_wanted.notified() => break,
                    Ok(()) = reloads.changed() => break,
                }
            }
        }
    };
    services.stop.run_until_cancelled(rounds).await;
}

impl Registrar {
    /// Does all that is due. The engine reports a failing disk, and the next round tries again.
    pub(crate) async fn tend(&self) {
        let mut failed = self.failed_prompts.lock().await;
        let now = self.services.clock.now();
        if self.keyring().next_handover().is_some_and(|at| at <= now) {
            let handover = self.rekey(move |keyring| {
                keyring.hand_over(now);
                Ok(())
            });
            if handover.await.is_ok() {
                tracing::info!("the announced key now signs our metadata");
            }
        }
        // A connect that is under way has made its key, but not yet stored its link.
        let no_connect = self.connecting.try_lock().ok();
        let links = self.services.engine.change(|roster| {
            ledger::sweep(roster)?;
            let names = roster.kept_under(Shelf::Providers.prefix());
            Ok(names.filter_map(|name| roster.kept(name)).collect())
        });
        let Ok::<Vec<Link>, _>(links) = links.await else { return };
        if let Some(_held) = no_connect {
            self.drop_unused_keys(&links).await;
        }
        self.prompt(links, &mut failed).await;
    }

    async fn drop_unused_keys(&self, links: &[Link]) {
        let used: Vec<_> = links.iter().map(|link| link.alg).collect();
        if self.keyring().other_algs().any(|alg| !used.contains(&alg)) {
            let prune = self.rekey(move |keyring| {
                keyring.keep_lines(&used);
                Ok(())
            });
            let _ = prune.await;
        }
    }

    async fn prompt(&self, mut links: Vec<Link>, failed: &mut FailedPrompts) {
        let content = self.edition().content;
        if failed.content.replace(content) != Some(content) {
            failed.counts.clear();
        }
        links.retain(|link| {
            let given_up = failed.counts.get(&link.provider) >= Some(&MAX_PROMPTS);
            link.stage != Stage::Associated && link.told != content && !given_up
        });
        let prompts: Vec<_> = links.iter().map(|link| self.connect_back_channel(link)).collect();
        for (result, link) in join_all(prompts).await.into_iter().zip(&links) {
            let provider = Quoted(&link.provider);
            match result {
                Ok(_) => tracing::info!("told {provider} that our metadata changed"),
                Err(error) => {
                    *failed.counts.entry(link.provider.clone()).or_default() += 1;
                    tracing::warn!("cannot tell {provider} that our metadata changed: {error:#}");
                }
            }
        }
    }
}
