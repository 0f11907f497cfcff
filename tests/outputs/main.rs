//! How the trusted set reaches other programs: the mirrors, events, exports and the library.
#![cfg(feature = "daemon")]

mod events;
mod export_commands;
mod export_files;
mod export_retirement;
mod export_settings;
mod library;
mod mirror;
mod openapi;
#[path = "../support/mod.rs"]
mod support;
