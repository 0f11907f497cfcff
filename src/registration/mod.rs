//! Our own metadata, and both sides of registration (docs/protocol.md).
//!
//! Who gets in is decided in [`crate::trust::registration`], and documents are fetched and judged
//! as any peer's are. All state lies in the roster's vault, so it is committed together with the
//! peers that it is about, and is on disk before anyone is told of it.

pub(crate) mod admin;
mod confirmation;
mod consumer;
mod denial;
mod edition;
mod keyring;
mod ledger;
mod limits;
mod link;
mod listener;
mod marks;
mod metadata;
mod pages;
mod parameters;
mod provider;
mod upkeep;

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context as _, anyhow};
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::{Notify, Semaphore};

use crate::config::Config;
use crate::daemon::Services;
use crate::refresh::Roster;
use crate::signing::random_token;
use crate::trust::Secret;
use edition::Edition;
use keyring::Keyring;
use limits::Rates;
use marks::Marks;

/// The last path segments of our pages.
const METADATA: &str = "metadata";
const REGISTER: &str = "register";
const CALLBACK: &str = "callback";

/// Fetches for strangers that run at once. They come on top of the scheduler's own sockets.
const MAX_VERIFYING: usize = 32;

/// A bound listener and its keys, ready before the engine makes its first commit.
pub(crate) struct Opening {
    listener: TcpListener,
    address: SocketAddr,
    keyring: Keyring,
    marks: Marks,
    form_key: Secret,
}

/// What the public listener, the commands and the upkeep share.
pub(crate) struct Registrar {
    pub address: SocketAddr,
    services: Arc<Services>,
    /// As on disk. Whoever changes it holds `rekeying`.
    keyring: Mutex<Arc<Keyring>>,
    rekeying: tokio::sync::Mutex<()>,
    edition: Mutex<(Option<Arc<Edition>>, Marks)>,
    /// Held through `connect`, since two at once would race for a secret that is given once.
    connecting: tokio::sync::Mutex<()>,
    failed_prompts: tokio::sync::Mutex<upkeep::FailedPrompts>,
    upkeep_wanted: Notify,
    verifying: Semaphore,
    metadata_rates: Rates,
    register_rates: Rates,
    /// Seals confirmation forms. A restart only makes people load the page again.
    form_key: Secret,
}

impl Opening {
    /// Makes the signing key if this is the first start with a listener.
    pub fn prepare(config: &Config, roster: &mut Roster) -> anyhow::Result<Option<Self>> {
        let Some((identity, listen)) = config.identity.as_ref().zip(config.own_listener()) else {
            return Ok(None);
        };
        let listener = crate::api::serve::bind(listen, "[identity] listen")?;
        Ok(Some(Self {
            address: listener.local_addr()?,
            listener,
            keyring: Keyring::open(roster, identity.alg).context("our signing keys")?,
            marks: roster.kept(marks::VAULT_NAME).unwrap_or_default(),
            form_key: Secret::new(
                random_token(32).map_err(|_| anyhow!("the system's random source failed"))?,
            ),
        }))
    }

    pub fn start(self, services: &Arc<Services>) -> Arc<Registrar> {
        let registrar = Arc::new(Registrar {
            address: self.address,
            services: services.clone(),
            keyring: Mutex::new(Arc::new(self.keyring)),
            rekeying: Default::default(),
            edition: Mutex::new((None, self.marks)),
            connecting: Default::default(),
            failed_prompts: Default::default(),
            upkeep_wanted: Notify::new(),
            verifying: Semaphore::new(MAX_VERIFYING),
            metadata_rates: Rates::default(),
            register_rates: Rates::default(),
            form_key: self.form_key,
        });
        tracing::info!(listen = %self.address, "publishing our own metadata");
        services.tasks.spawn(listener::serve(self.listener, registrar.clone()));
        services.tasks.spawn(upkeep::follow(registrar.clone()));
        registrar
    }
}

/// The settings of a daemon that has a [`Registrar`].
fn identity(config: &Config) -> &crate::config::Identity {
    config.identity.as_ref().expect("a reload cannot take [identity] listen away")
}
