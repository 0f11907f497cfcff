//! The daemon as its users meet it: through its commands, its API and its published database.
#![cfg(feature = "daemon")]

#[path = "../support/mod.rs"]
mod support;

mod address_guard;
mod api;
mod commands;
mod docs;
mod expiry;
mod formats;
mod http;
mod key_sets;
mod operator;
mod process;
mod publishing;
mod relocation;
mod rollover;
mod scheduling;
mod state;
