//! `verify`: judges a file as the daemon would judge it from a peer it has not met.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context;

use super::ConfigFile;
use super::one_off::{Options, settings};
use crate::clock::Clock;
use crate::refresh::Accepted;
use crate::trust::{self, Case, Rejection, UnixTime, Verdict};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The document, or - for standard input
    file: PathBuf,
    /// Judge it at this time, in seconds since 1970 [default: now]
    #[arg(long, value_name = "UNIX", value_parser = clap::value_parser!(i64).range(0..=253_402_300_799))]
    at: Option<UnixTime>,
    #[command(flatten)]
    options: Options,
}

pub(super) fn main(
    Args { file, at, options }: &Args,
    config: &ConfigFile,
) -> anyhow::Result<ExitCode> {
    let config = settings(config)?;
    let now = at.unwrap_or_else(|| Clock::system().now());
    let body = match read(file, config.http.max_bytes)
        .with_context(|| format!("cannot read {}", file.display()))?
    {
        Ok(body) => body,
        Err(rejection) => return options.print(Err(rejection), now),
    };
    let tracked = options.peer_for(body.as_bytes(), None, &config)?;
    let case =
        Case { peer: &tracked.peer, known: tracked.learned(), rules: &config.http.rules(), now };
    let verified = trust::judge(case, body.as_bytes()).map(|verdict| match verdict {
        Verdict::Verified(verified) => verified,
        Verdict::AwaitingKeys(awaiting) => awaiting.without_keys(),
    });
    let accept = |verified| Ok(Accepted { verified: Some(verified), seen: Default::default() });
    options.print(
        verified.map(|verified| tracked.with_outcome(accept(verified), now * 1000, now * 1000)),
        now,
    )
}

fn read(file: &Path, limit: usize) -> std::io::Result<Result<String, Rejection>> {
    let source: Box<dyn Read> = if file.as_os_str() == "-" {
        Box::new(std::io::stdin())
    } else {
        Box::new(std::fs::File::open(file)?)
    };
    let mut bytes = Vec::new();
    source.take(limit as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > limit {
        return Ok(Err(Rejection::TooLarge {
            what: "the file".to_owned(),
            limit,
            unit: "bytes",
            setting: "[http] max_bytes",
        }));
    }
    Ok(crate::text::decode(&bytes).map_err(|error| Rejection::Malformed(error.to_string())))
}
