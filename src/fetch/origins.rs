//! One connection pool for each origin. Dropping the least recently used pools closes their idle
//! sockets, which a single shared pool would keep open past the open-file limit.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hyper_util::client::proxy::matcher::Matcher;
use parking_lot::Mutex;
use reqwest::{Client, Proxy};
use tokio::sync::{Semaphore, SemaphorePermit};
use url::{Position, Url};

use super::guard::GuardedResolver;
use crate::config::Http;
use crate::sockets::Budget;
use crate::text::causes;
use crate::trust::Rejection;
use crate::trust::address::{self, Dial};

const USER_AGENT: &str = concat!("metafresh/", env!("CARGO_PKG_VERSION"));
/// Below the minute after which servers and NAT gateways commonly drop an idle connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) struct Origins {
    settings: Http,
    tls: rustls::ClientConfig,
    proxies: Matcher,
    idle_budget: usize,
    /// A guarded request never reuses a connection that was dialled without the guard.
    pools: Mutex<HashMap<(String, Dial), Pool>>,
}

pub(super) struct Origin {
    pub client: Client,
    /// The proxy dials, so the guard has to resolve the host by itself.
    pub needs_local_check: bool,
    turns: Semaphore,
}

struct Pool {
    origin: Arc<Origin>,
    used_at: Instant,
    /// An upper bound on its idle sockets.
    sockets: usize,
}

impl Origin {
    pub async fn turn(&self) -> Option<SemaphorePermit<'_>> {
        self.turns.acquire().await.ok()
    }
}

impl Origins {
    pub fn new(settings: &Http) -> Result<Self, rustls::Error> {
        let mut roots = rustls::RootCertStore::empty();
        let system = rustls_native_certs::load_native_certs();
        roots.add_parsable_certificates(
            system.certs.into_iter().chain(settings.extra_roots.iter().cloned()),
        );
        if roots.is_empty() {
            tracing::warn!(
                "no CA certificate was found, so https will fail; install ca-certificates or set [http] ca_file"
            );
        }
        let tls = rustls::ClientConfig::builder_with_provider(
            rustls::crypto::aws_lc_rs::default_provider().into(),
        )
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();
        Ok(Self {
            settings: settings.clone(),
            tls,
            proxies: Matcher::from_env(),
            idle_budget: Budget::current().idle,
            pools: Mutex::default(),
        })
    }

    pub fn get(&self, url: &Url, dial: Dial) -> Result<Arc<Origin>, Rejection> {
        let key = (url[..Position::BeforePath].to_owned(), dial);
        let mut pools = self.pools.lock();
        let mut pool = match pools.remove(&key) {
            Some(pool) => pool,
            None => Pool {
                origin: Arc::new(self.open(url, dial)?),
                used_at: Instant::now(),
                sockets: 0,
            },
        };
        let origin = pool.origin.clone();
        let grows = pool.sockets < self.settings.max_per_origin;
        (pool.used_at, pool.sockets) = (Instant::now(), pool.sockets + usize::from(grows));
        pools.insert(key, pool);
        if grows {
            self.evict(&mut pools);
        }
        Ok(origin)
    }

    fn evict(&self, pools: &mut HashMap<(String, Dial), Pool>) {
        let unused = |pool: &Pool| Arc::strong_count(&pool.origin) == 1;
        let mut idle: Vec<_> = pools
            .values()
            .filter(|pool| unused(pool))
            .map(|pool| (pool.used_at, pool.sockets))
            .collect();
        let mut sockets: usize = idle.iter().map(|(_, sockets)| sockets).sum();
        if sockets <= self.idle_budget {
            return;
        }
        // Down to half, so that the next requests need not evict again.
        idle.sort_unstable();
        let newest_evicted = idle.iter().find(|(_, freed)| {
            sockets -= freed;
            sockets <= self.idle_budget / 2
        });
        if let Some((newest, _)) = newest_evicted {
            pools.retain(|_, pool| pool.used_at > *newest || !unused(pool));
        }
    }

    fn open(&self, url: &Url, dial: Dial) -> Result<Origin, Rejection> {
        let fail = |cause: String| Rejection::Unreachable { url: address::shown(url), cause };
        let mut builder = Client::builder()
            .tls_backend_preconfigured(self.tls.clone())
            .user_agent(USER_AGENT)
            .redirect(reqwest::redirect::Policy::none())
            .no_proxy()
            .pool_idle_timeout(IDLE_TIMEOUT)
            .pool_max_idle_per_host(self.settings.max_per_origin);
        let uri = url[..Position::BeforePath]
            .parse()
            .map_err(|_| fail("its host is not valid in HTTP".to_owned()))?;
        // Plain http to this host is allowed because it never leaves it.
        let stays_local = url.scheme() == "http" && address::check_typed(url, false).is_ok();
        let proxy = self.proxies.intercept(&uri).filter(|_| !stays_local);
        match &proxy {
            Some(intercept) => {
                let mut proxy = Proxy::all(intercept.uri().to_string())
                    .map_err(|_| fail("the proxy's URL is not valid".to_owned()))?;
                if let Some(credentials) = intercept.basic_auth() {
                    proxy = proxy.custom_http_auth(credentials.clone());
                }
                builder = builder.proxy(proxy);
            }
            None if dial == Dial::Guarded => {
                builder =
                    builder.dns_resolver(GuardedResolver(self.settings.allow_networks.clone()));
            }
            None => {}
        }
        Ok(Origin {
            client: builder.build().map_err(|error| fail(causes(&error)))?,
            needs_local_check: proxy.is_some()
                && dial == Dial::Guarded
                && self.settings.resolve_behind_proxy,
            turns: Semaphore::new(self.settings.max_per_origin),
        })
    }
}
