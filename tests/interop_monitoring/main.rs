//! The status page in Chromium, and the rules and the dashboard in Prometheus.
#![cfg(feature = "daemon")]

mod browser;
mod prometheus;
#[path = "../monitoring/scenes.rs"]
mod scenes;
#[path = "../support/mod.rs"]
mod support;
#[path = "../federation/world.rs"]
#[allow(dead_code, reason = "only a part of it is used here")]
mod world;
