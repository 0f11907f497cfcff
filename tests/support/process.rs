//! The real binary as a process of its own, on the system's clock.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::{Answer, Home, get, wait_for, wait_until};

pub struct Process {
    child: Child,
    log: Arc<Mutex<String>>,
    /// Such as `127.0.0.1:4711`.
    pub address: String,
}

impl Process {
    pub fn start(home: &Home) -> Self {
        Self::run(&mut home.command(&["run"]))
    }

    /// Runs a `metafresh run` command, and returns once its API listens.
    pub fn run(command: &mut Command) -> Self {
        Self::try_run(command).unwrap_or_else(|log| panic!("the daemon ended:\n{log}"))
    }

    /// The same, but for a daemon that ends instead, returns its exit status and its whole log.
    pub fn try_run(command: &mut Command) -> Result<Self, String> {
        let mut process = Self::spawn(command);
        process.address = wait_for("the daemon to start", || {
            let is_log_closed = Arc::strong_count(&process.log) == 1;
            if let Some(status) = process.child.try_wait().unwrap().filter(|_| is_log_closed) {
                return Some(Err(format!("{status}\n{}", process.log())));
            }
            let log = process.log();
            let line: Value =
                serde_json::from_str(log.lines().find(|line| line.contains("is running"))?)
                    .unwrap();
            Some(Ok(line["api"].as_str()?.to_owned()))
        })?;
        Ok(process)
    }

    /// Runs a command, and does not wait.
    pub fn spawn(command: &mut Command) -> Self {
        let mut child = command
            .env("METAFRESH_LOG_FORMAT", "json")
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let (log, stderr) =
            (Arc::<Mutex<String>>::default(), BufReader::new(child.stderr.take().unwrap()));
        let sink = log.clone();
        std::thread::spawn(move || {
            stderr
                .lines()
                .map_while(Result::ok)
                .for_each(|line| *sink.lock().unwrap() += &(line + "\n"))
        });
        Self { child, log, address: String::new() }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Lines of JSON.
    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    pub fn api(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    pub fn get(&self, path: &str) -> Answer {
        get(&self.api(path))
    }

    pub fn status(&self, peer: &str) -> Value {
        self.get(&format!("/v1/peers/{peer}")).json()
    }

    #[track_caller]
    pub fn await_state(&self, peer: &str, state: &str) {
        wait_until(&format!("{peer} to be {state}"), || self.status(peer)["state"] == state);
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Sends SIGTERM, and returns the exit code.
    pub fn terminate(mut self) -> Option<i32> {
        self.signal(Signal::TERM);
        wait_for("the daemon to stop", || self.child.try_wait().unwrap()).code()
    }
}

/// Dropping it is a SIGKILL.
impl Drop for Process {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
        if std::thread::panicking() {
            let log = self.log();
            eprintln!(
                "the end of the daemon's log:\n{}",
                &log[log.floor_char_boundary(log.len().saturating_sub(6_000))..]
            );
        }
    }
}
