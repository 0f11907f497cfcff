//! `run`: the daemon, or one round of it.

use std::io::IsTerminal;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio::sync::mpsc::UnboundedReceiver;
use tracing::level_filters::LevelFilter;

use super::signals::{self, Signal};
use super::{ConfigFile, exit_code, locate, logging};
use crate::clock::Clock;
use crate::config::{Config, Origin};
use crate::daemon::{Daemon, Loader, Mode, systemd};
use crate::status::State;
use crate::view::{Fault, View};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Track this OpenID provider with no configuration file, keeping state in the user's XDG folder
    #[arg(long, value_name = "URL")]
    peer: Vec<String>,
    /// With --peer: where the read API listens [default: 127.0.0.1:8470]
    #[arg(long, value_name = "ADDRESS", requires = "peer")]
    listen: Option<SocketAddr>,
    /// Refresh each peer once, publish and exit; exits 1 if a peer is then pending or expired, or discovery or an export failed
    #[arg(long)]
    once: bool,
    #[arg(
        long,
        value_enum,
        value_name = "FORMAT",
        default_value = "text",
        env = "METAFRESH_LOG_FORMAT"
    )]
    log_format: logging::Format,
    /// error, warn, info or debug [default: info, or warn with --once]
    #[arg(long, value_name = "LEVEL", env = "METAFRESH_LOG")]
    log_level: Option<LevelFilter>,
}

pub(super) async fn main(args: Args, config: &ConfigFile) -> anyhow::Result<ExitCode> {
    let signals = signals::listen()?;
    let (mode, level) =
        if args.once { (Mode::Once, LevelFilter::WARN) } else { (Mode::Serve, LevelFilter::INFO) };
    logging::start(args.log_format, args.log_level.unwrap_or(level))?;
    crate::sockets::raise_file_limit();
    let daemon = if args.peer.is_empty() {
        let path = config.path()?;
        Daemon::start_with(Arc::new(move || Config::load(&path)), Clock::system(), mode).await?
    } else {
        anyhow::ensure!(
            config.0.is_none(),
            "--peer takes the place of a configuration file; add a [[peer]] to the file instead"
        );
        start_without_file(&args, mode).await?
    };
    match mode {
        Mode::Serve => serve(daemon, signals).await,
        Mode::Once => once(daemon, signals).await,
    }
}

async fn start_without_file(args: &Args, mode: Mode) -> anyhow::Result<Daemon> {
    let mut text =
        "# Written by `metafresh run --peer`.\nstate_dir = \"state\"\npublish_dir = \"public\"\n"
            .to_owned();
    text.extend(args.listen.map(|listen| format!("\n[api]\nlisten = \"{listen}\"\n")));
    text.extend(
        args.peer.iter().map(|id| format!("\n[[peer]]\nid = {}\n", toml::Value::from(id.as_str()))),
    );
    let path: PathBuf = locate::user_config()?;
    let origin = Origin::new(&path, text.clone());
    let load: Loader = Arc::new(move || Config::parse(&origin).map_err(|error| error.at("--peer")));
    let daemon = Daemon::start_with(load, Clock::system(), mode).await?;
    // Only now, when no other daemon can be using it.
    crate::disk::replace(&path, 0o644, text.as_bytes())
        .with_context(|| format!("cannot write {}", path.display()))?;
    Ok(daemon)
}

async fn serve(daemon: Daemon, mut signals: UnboundedReceiver<Signal>) -> anyhow::Result<ExitCode> {
    let config = daemon.services.config();
    tracing::info!(
        peers = daemon.services.view.all().len(),
        api = daemon.api_address().map(tracing::field::display),
        publish_dir = %config.publish_dir.display(),
        "metafresh {} is running",
        env!("CARGO_PKG_VERSION")
    );
    drop(config);
    systemd::ready();
    systemd::start_watchdog(daemon.services.engine.clone());
    loop {
        tokio::select! {
            error = daemon.failure() => return Err(error),
            signal = signals.recv() => match signal {
                Some(Signal::Reload) => {
                    systemd::reloading();
                    // A refusal is logged, and shown by `status`.
                    let _ = daemon.reload().await;
                    systemd::ready();
                }
                Some(Signal::Stop) | None => break,
            }
        }
    }
    systemd::stopping();
    daemon.stop().await?;
    tracing::info!("stopped");
    Ok(ExitCode::SUCCESS)
}

async fn once(daemon: Daemon, mut signals: UnboundedReceiver<Signal>) -> anyhow::Result<ExitCode> {
    let services = daemon.services.clone();
    let stopped = async { while let Some(Signal::Reload) = signals.recv().await {} };
    let finished = tokio::select! {
        round = daemon.finish_round() => Some(round),
        () = stopped => None,
        never = show_progress(&services.view) => match never {},
    };
    daemon.stop().await?;
    let finished = finished.transpose()?.is_some();
    let (peers, now) = (services.view.all(), services.clock.now());
    let count = |states: &[State]| {
        peers.iter().filter(|tracked| states.contains(&tracked.state(now))).count()
    };
    let failed = peers.iter().filter(|tracked| tracked.progress().last_error.is_some()).count();
    let clear = if std::io::stdout().is_terminal() { "\r\x1b[K" } else { "" };
    let link = services.config().publish_dir.join("trusted.sled");
    let trusted = count(&[State::Trusted]);
    say!(
        "{clear}{trusted} of {} peers trusted, {failed} failed to refresh; published to {}",
        peers.len(),
        link.display()
    )?;
    // Members that could not be discovered are missing too, although no status says so.
    let undiscovered = services.view.faults().iter().any(|(fault, _)| *fault == Fault::Federation);
    let unexported = services.view.faults().iter().any(|(f, _)| matches!(f, Fault::Export(_)));
    let complete = count(&[State::Pending, State::Expired]) == 0 && !undiscovered;
    Ok(exit_code(!unexported && (!finished || complete)))
}

/// Shows nothing for a round that is over within a second.
async fn show_progress(view: &View) -> std::convert::Infallible {
    if !std::io::stderr().is_terminal() {
        return std::future::pending().await;
    }
    tokio::time::sleep(Duration::from_secs(1)).await;
    loop {
        let peers = view.all();
        let tried = peers.iter().filter(|tracked| tracked.progress().tried_at.is_some()).count();
        // The cursor returns to the start, so that a log line overwrites this.
        eprint!("\x1b[Krefreshed {tried} of {} peers\r", peers.len());
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
}
