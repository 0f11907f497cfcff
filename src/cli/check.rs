//! `check`: a monitoring plugin. Whatever goes wrong, it prints one status line and exits 0 to 3.

use std::process::ExitCode;

use anyhow::anyhow;

use super::ConfigFile;
use super::client::Client;
use crate::config::Interval;
use crate::monitoring::check::{Question, Verdict, plain};
use crate::text::causes;

const UNKNOWN: u8 = 3;

/// Lengths of time are parsed here, since the exit code of a usage error would mean "critical".
#[derive(clap::Args)]
#[command(
    after_help = "Exit codes: 0 ok, 1 warning, 2 critical, 3 unknown (the daemon is down, say)."
)]
pub(super) struct Args {
    /// Names or identifiers [default: every peer]
    #[arg(value_name = "PEER")]
    peers: Vec<String>,
    /// Warn when less is left than both this and a fifth of the lifetime [default: as configured, 24h]
    #[arg(long, short, value_name = "TIME")]
    warn: Option<String>,
    /// Critical when less is left than both this and a tenth [default: as configured, 1h]
    #[arg(long, value_name = "TIME")]
    critical: Option<String>,
    /// How long to wait for the daemon
    #[arg(long, short, value_name = "TIME", default_value = "10s")]
    timeout: String,
}

pub(super) async fn main(args: Args, config: &ConfigFile) -> anyhow::Result<ExitCode> {
    let Verdict { exit_code, output } = ask(args, config).await.unwrap_or_else(|error| Verdict {
        exit_code: UNKNOWN,
        output: format!("METAFRESH UNKNOWN - {}", plain(&causes(error.as_ref()))),
    });
    // A reader that closes the pipe early must still get the verdict's code.
    let _ = say!("{output}");
    Ok(ExitCode::from(exit_code))
}

async fn ask(args: Args, config: &ConfigFile) -> anyhow::Result<Verdict> {
    let parse = |option: &str, text: String| {
        text.parse::<Interval>().map_err(|why| anyhow!("--{option}: {why}"))
    };
    let question = Question {
        peers: args.peers,
        warn: args.warn.map(|text| parse("warn", text)).transpose()?,
        critical: args.critical.map(|text| parse("critical", text)).transpose()?,
    };
    let Interval(timeout) = parse("timeout", args.timeout.clone())?;
    tokio::time::timeout(timeout, Client::connect(config)?.call("check", &question))
        .await
        .map_err(|_| anyhow!("the daemon did not answer within {}", args.timeout))?
}
