//! Logs as text or JSON on standard error, or to journald.

use std::io::IsTerminal;

use anyhow::Context;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

#[derive(Clone, Copy, clap::ValueEnum)]
pub(super) enum Format {
    Text,
    Json,
    Journald,
}

pub(super) fn start(format: Format, level: LevelFilter) -> anyhow::Result<()> {
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    let layer = match format {
        Format::Text => lines
            .with_ansi(std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
            .boxed(),
        Format::Json => lines.json().flatten_event(true).boxed(),
        Format::Journald => tracing_journald::layer()
            .context("cannot reach journald")?
            .with_field_prefix(None)
            .boxed(),
    };
    // Our own lines only: libraries log whole URLs, and a query may hold a secret.
    Ok(tracing_subscriber::registry()
        .with(layer)
        .with(Targets::new().with_target("metafresh", level))
        .try_init()?)
}

/// Prints each step of a refresh on standard error.
pub(super) fn print_steps() -> anyhow::Result<()> {
    let lines = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_ansi(false);
    let lines = lines.without_time().with_level(false).with_target(false);
    let steps = Targets::new()
        .with_target("metafresh", LevelFilter::WARN)
        .with_target(crate::fetch::STEP, LevelFilter::DEBUG);
    Ok(tracing_subscriber::registry().with(lines).with(steps).try_init()?)
}
