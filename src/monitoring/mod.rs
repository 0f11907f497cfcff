//! Tells the operator what needs attention, while there is time to act.
//!
//! [`health`] judges one peer, and [`survey`] all of them. `check`, the metrics, the webhooks and
//! the status page only present those two, so they cannot disagree.

pub(crate) mod advice;
pub(crate) mod check;
pub(crate) mod health;
pub(crate) mod meters;
pub(crate) mod metrics;
pub(crate) mod survey;
pub(crate) mod webhook;
