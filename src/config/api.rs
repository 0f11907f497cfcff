//! `[api]`: the read API's listener.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::values::load_server_tls;
use super::{Origin, read_secret};
use crate::trust::Secret;

#[derive(Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Api {
    pub listen: SocketAddr,
    allow_anonymous: bool,
    token_file: Option<PathBuf>,
    tls_cert_file: Option<PathBuf>,
    tls_key_file: Option<PathBuf>,
    #[serde(skip)]
    pub token: Option<Secret>,
    #[serde(skip)]
    pub tls: Option<Arc<rustls::ServerConfig>>,
}

impl Api {
    pub(super) fn load(&mut self, origin: &Origin) -> Result<(), String> {
        self.token = origin.load_file("token_file", &mut self.token_file, read_secret)?;
        self.tls = load_server_tls(origin, &mut self.tls_cert_file, &mut self.tls_key_file)?;
        if self.token.as_ref().is_some_and(|token| !token.expose().iter().all(u8::is_ascii_graphic))
        {
            return Err(
                "token_file must hold one line of printable ASCII, without spaces".to_owned()
            );
        }
        if !self.listen.ip().to_canonical().is_loopback()
            && self.token.is_none()
            && !self.allow_anonymous
        {
            return Err(format!(
                "other hosts can reach listen = \"{}\"; set token_file, or allow_anonymous = true",
                self.listen
            ));
        }
        Ok(())
    }
}

impl Default for Api {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 8470).into(),
            allow_anonymous: false,
            token_file: None,
            tls_cert_file: None,
            tls_key_file: None,
            token: None,
            tls: None,
        }
    }
}
