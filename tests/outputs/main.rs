//! How the trusted set reaches other programs: the mirrors, events, exports and the library.

mod events;
mod mirror;
#[path = "../support/mod.rs"]
mod support;
