//! The daemon against documents that other implementations made, and its unit against systemd.
#![cfg(feature = "daemon")]

#[path = "../support/mod.rs"]
mod support;

mod oidc_provider;
mod signers;
mod systemd;
