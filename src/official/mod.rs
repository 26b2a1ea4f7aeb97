//! Reads the official SDK's types and hubs, for the feature `sentry-bridge`.
//!
//! It runs on the host's threads, and takes the hubs' read locks and a short one of its own. It
//! decides nothing about routes: `layer/calls/bridge/` does that.
//!
//! Start with `convert.rs`, then `hub.rs`.

pub(crate) mod convert;
pub(crate) mod hub;
pub(crate) mod stores;
