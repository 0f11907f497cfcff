//! Starts the parts in order, and stops them in order.

mod services;
pub(crate) mod systemd;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context as _, anyhow, bail};
use tokio::task::JoinHandle;

pub(crate) use services::{Loader, Services};

use crate::api::{self, admin};
use crate::clock::Clock;
use crate::config::Config;
use crate::monitoring::webhook::Webhooks;
use crate::publish::{Exports, Generations, Ledger, Snapshots};
use crate::refresh::{Context, Engine, Refusal, Roster, calendar};
use crate::registration::{self, Opening, Registrar};
use crate::store::Store;
use crate::view::View;

/// A running daemon, on the current tokio runtime. Signals and logging are left to the caller.
pub struct Daemon {
    pub(crate) services: Arc<Services>,
    webhooks: Arc<Webhooks>,
    engine: JoinHandle<Result<(), Refusal>>,
    snapshots: Arc<Snapshots>,
    exports: Arc<Exports>,
    api_address: Option<SocketAddr>,
    registrar: Option<Arc<Registrar>>,
}

/// What went wrong, in words for the operator.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct DaemonError(String);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    Serve,
    /// Tries each peer once, opens no TCP port, and publishes only at the end.
    Once,
}

impl Daemon {
    /// Returns when the stored set is being served and every listener is bound.
    pub async fn start(config_file: impl AsRef<Path>, clock: Clock) -> Result<Self, DaemonError> {
        let path = PathBuf::from(config_file.as_ref());
        Ok(Self::start_with(Arc::new(move || Config::load(&path)), clock, Mode::Serve).await?)
    }

    /// Where the read API listens.
    pub fn api_address(&self) -> Option<SocketAddr> {
        self.api_address
    }

    /// Where our own metadata is served.
    pub fn identity_address(&self) -> Option<SocketAddr> {
        self.registrar.as_ref().map(|registrar| registrar.address)
    }

    /// Reads the configuration again. On an error the running one stays.
    pub async fn reload(&self) -> Result<(), DaemonError> {
        self.services.reload().await.map_err(DaemonError)
    }

    /// Returns when all that is due has been done, stored and published.
    pub async fn settle(&self) -> Result<(), DaemonError> {
        if let Some(registrar) = &self.registrar {
            registrar.tend().await;
        }
        self.finish_round().await?;
        self.exports.finish(false).await;
        self.snapshots.publish_if_due().await.map(drop).map_err(DaemonError)
    }

    /// Finishes what is under way, publishes it, and releases the folders.
    pub async fn stop(self) -> Result<(), DaemonError> {
        self.webhooks.close().await;
        let Self { services, engine, snapshots, exports, .. } = self;
        services.engine.stop();
        let engine = engine.await;
        services.stop.cancel();
        services.tasks.close();
        services.tasks.wait().await;
        admin::unbind(&services.config().state_dir);
        let (published, ()) = tokio::join!(snapshots.publish(), exports.finish(true));
        published.map_err(DaemonError)?;
        Ok(engine.context("the scheduler failed")?.context("the last changes were not stored")?)
    }

    pub(crate) async fn start_with(load: Loader, clock: Clock, mode: Mode) -> anyhow::Result<Self> {
        let config = Arc::new(load()?);
        let Config { state_dir, publish_dir, .. } = &*config;
        let (store, contents) = Store::open(state_dir)?;
        let generations = Generations::open(publish_dir)?;
        let ledger = Ledger::open(state_dir)?;
        refuse_silent_fresh_start(state_dir, publish_dir, !contents.is_new())?;
        let api_listener = match mode {
            Mode::Serve => Some(api::serve::bind(config.api.listen, "[api] listen")?),
            Mode::Once => None,
        };
        let api_address =
            api_listener.as_ref().map(|listener| listener.local_addr()).transpose()?;
        let admin_listener = admin::bind(state_dir)?;

        let view = Arc::new(View::new(contents.events.clone(), clock.clone()));
        let mut roster = Roster::resume(contents, &config, clock.millis())?;
        let opening = match mode {
            Mode::Serve => Opening::prepare(&config, &mut roster)?,
            Mode::Once => None,
        };
        let context = Arc::new(Context::new(config.clone(), clock.clone(), None)?);
        let (handle, engine) =
            Engine::start(roster, store, view.clone(), context.clone(), mode == Mode::Once)?;
        let snapshots = Arc::new(Snapshots::new(generations, view.clone(), clock));
        let services = Arc::new(Services::new(load, context, handle, view));
        let exports = Arc::new(Exports::new(services.clone(), ledger));

        let webhooks = Webhooks::new(services.clone());
        let registrar = opening.map(|opening| opening.start(&services));
        let commands = registration::admin::routes(&services, registrar.clone());
        services.tasks.spawn(admin::serve(admin_listener, services.clone(), commands));
        if let Some(listener) = api_listener {
            services.tasks.spawn(api::serve_api(listener, services.clone()));
            services.tasks.spawn(snapshots.clone().follow(services.stop.clone()));
            services.tasks.spawn(webhooks.clone().follow());
            services.tasks.spawn(calendar::follow(services.clone()));
            crate::federation::start(&services);
            // A consumer that is started after us finds its files.
            exports.step().await;
            services.tasks.spawn(exports.clone().follow());
        }
        Ok(Self { services, webhooks, engine, snapshots, exports, api_address, registrar })
    }

    /// Returns when no peer is due or being refreshed, and every result is stored and reported.
    pub(crate) async fn finish_round(&self) -> anyhow::Result<()> {
        crate::federation::finish_round(&self.services).await?;
        self.webhooks.flush().await;
        Ok(())
    }

    /// Returns only if the engine ends without being told to, which is a bug.
    pub(crate) async fn failure(&self) -> anyhow::Error {
        self.services.engine.ended().await;
        anyhow!("the scheduler ended unexpectedly")
    }
}

impl From<anyhow::Error> for DaemonError {
    fn from(error: anyhow::Error) -> Self {
        Self(format!("{error:#}"))
    }
}

/// Lost state looks like a first start, except that an earlier set is still published.
fn refuse_silent_fresh_start(
    state_dir: &Path,
    publish_dir: &Path,
    has_state: bool,
) -> anyhow::Result<()> {
    if !has_state && Generations::exist(publish_dir) {
        bail!(
            "{} holds no state, yet {} holds a published set, so the state was lost or is not mounted. \
             Bring it back with `metafresh restore`. To start afresh from the configured keys, delete {}",
            state_dir.display(),
            publish_dir.display(),
            publish_dir.join("trusted.sled").display()
        );
    }
    Ok(())
}
