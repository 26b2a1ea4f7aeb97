//! Sentry's data types and their JSON. No I/O and no policy.

pub(crate) mod envelope;
pub(crate) mod frame;
pub(crate) mod ids;
pub(crate) mod json;
pub(crate) mod outcome;
pub(crate) mod time;

pub(crate) const SDK_NAME: &str = env!("CARGO_PKG_NAME");
pub(crate) const SDK_VERSION: &str = env!("CARGO_PKG_VERSION");
