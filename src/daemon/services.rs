//! What every part of a running daemon can reach.

use std::sync::Arc;

use tokio::sync::{Mutex, watch};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::clock::Clock;
use crate::config::{Config, ConfigError};
use crate::refresh::{Context, Handle, Refusal};
use crate::tracked::Tracked;
use crate::view::{Fault, View};

/// Reads the configuration, at the start and at each reload.
pub(crate) type Loader = Arc<dyn Fn() -> Result<Config, ConfigError> + Send + Sync>;

pub(crate) struct Services {
    pub engine: Handle,
    pub view: Arc<View>,
    pub clock: Clock,
    /// Cancelled once the engine has stored its last result.
    pub stop: CancellationToken,
    /// The daemon waits for these after `stop`.
    pub tasks: TaskTracker,
    context: watch::Sender<Arc<Context>>,
    load: Mutex<Loader>,
}

impl Services {
    pub(super) fn new(
        load: Loader,
        context: Arc<Context>,
        engine: Handle,
        view: Arc<View>,
    ) -> Self {
        Self {
            engine,
            view,
            clock: context.clock.clone(),
            stop: CancellationToken::new(),
            tasks: TaskTracker::new(),
            context: watch::Sender::new(context),
            load: Mutex::new(load),
        }
    }

    pub fn config(&self) -> Arc<Config> {
        self.context.borrow().config.clone()
    }

    pub fn context(&self) -> Arc<Context> {
        self.context.borrow().clone()
    }

    /// Wakes after each reload that was accepted.
    pub fn reloads(&self) -> watch::Receiver<Arc<Context>> {
        self.context.subscribe()
    }

    /// The configuration and every peer, never from different sides of a reload.
    pub async fn config_and_peers(&self) -> (Arc<Config>, Vec<Arc<Tracked>>) {
        let _no_reload = self.load.lock().await;
        (self.config(), self.view.all())
    }

    pub async fn reload(&self) -> Result<(), String> {
        let load = self.load.lock().await;
        let reloaded = self.take_over(load.clone()).await;
        let reloaded = reloaded.map_err(|error| {
            format!("the reload was refused, and the running configuration stays: {error}")
        });
        self.view.set_fault(Fault::Config, reloaded.as_ref().err().cloned());
        reloaded
    }

    async fn take_over(&self, load: Loader) -> anyhow::Result<()> {
        let running = self.context();
        let context = crate::disk::on_own_thread(move || {
            let config = load()?;
            if let Some(setting) = running.config.needs_restart_for(&config) {
                anyhow::bail!("changing {setting} needs a restart");
            }
            Ok(Arc::new(Context::new(Arc::new(config), running.clock.clone(), Some(&running))?))
        });
        let context = context.await??;
        match self.engine.configure(context.clone()).await {
            // The engine has taken it over, and reports the disk's failure by itself.
            Ok(()) | Err(Refusal::Store(_)) => {}
            Err(refusal) => return Err(refusal.into()),
        }
        tracing::info!(peers = context.config.peers.len(), "reloaded the configuration");
        self.context.send_replace(context);
        Ok(())
    }
}
