//! `approve`: admits a consumer that registered and is waiting.

use std::process::ExitCode;

use super::ConfigFile;
use super::client::Client;
use crate::api::admin::About;
use crate::status::Status;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The consumer's name or identifier
    peer: String,
}

pub(super) async fn main(Args { peer }: Args, config: &ConfigFile) -> anyhow::Result<ExitCode> {
    let status: Status =
        Client::connect(config)?.call("approve", &About { peer, url: None }).await?;
    say!("Approved {}", super::refresh::result(&status))?;
    Ok(ExitCode::SUCCESS)
}
