//! Finds the configuration file that a command is about.

use std::path::PathBuf;

use anyhow::{Context, bail};

use crate::api::admin::SOCKET;
use crate::config::Config;

const SYSTEM_CONFIG: &str = "/etc/metafresh/config.toml";

/// The `--config` option.
pub(super) struct ConfigFile(pub Option<PathBuf>);

impl ConfigFile {
    /// The file that was named, else that of a running `run --peer`, else the system's.
    pub fn path(&self) -> anyhow::Result<PathBuf> {
        let (system, own) =
            (PathBuf::from(SYSTEM_CONFIG), user_config().ok().filter(|path| path.exists()));
        match (&self.0, own) {
            (Some(named), _) => Ok(named.clone()),
            (None, Some(own))
                if !system.exists() || own.with_file_name("state").join(SOCKET).exists() =>
            {
                Ok(own)
            }
            _ if system.try_exists().is_ok_and(|exists| !exists) => {
                bail!(
                    "{SYSTEM_CONFIG} does not exist; name a file with --config, or try `metafresh run --peer URL`"
                )
            }
            _ => Ok(system),
        }
    }

    pub fn load(&self) -> anyhow::Result<Config> {
        Ok(Config::load(self.path()?)?)
    }

    pub fn state_dir(&self) -> anyhow::Result<PathBuf> {
        Ok(Config::state_dir_in(&self.path()?)?)
    }
}

/// Where `run --peer` leaves its settings for the other commands, beside its state.
pub(super) fn user_config() -> anyhow::Result<PathBuf> {
    let xdg =
        std::env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let state_home = xdg.or_else(|| Some(std::env::home_dir()?.join(".local/state")));
    Ok(state_home.context("neither XDG_STATE_HOME nor HOME is set")?.join("metafresh/config.toml"))
}
