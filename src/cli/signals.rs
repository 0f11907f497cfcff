//! Hands Unix signals to async code.

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use tokio::sync::mpsc;

pub(super) enum Signal {
    Reload,
    Stop,
}

/// From this call on the signals no longer end the process, and wait to be received.
pub(super) fn listen() -> std::io::Result<mpsc::UnboundedReceiver<Signal>> {
    let mut signals = signal_hook::iterator::Signals::new([SIGHUP, SIGINT, SIGTERM])?;
    let (sender, receiver) = mpsc::unbounded_channel();
    std::thread::Builder::new().name("signals".to_owned()).spawn(move || {
        for signal in signals.forever() {
            let _ = sender.send(if signal == SIGHUP { Signal::Reload } else { Signal::Stop });
        }
    })?;
    Ok(receiver)
}
