//! Registration against another implementation, a real browser, and its own walk-through.
#![cfg(feature = "daemon")]

#[path = "../registration/party.rs"]
mod party;
#[path = "../support/mod.rs"]
mod support;

mod browser;
mod python;
mod walk_through;
