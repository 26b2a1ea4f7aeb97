//! How this crate names itself to Sentry.

pub(crate) const SDK_NAME: &str = env!("CARGO_PKG_NAME");

pub(crate) const SDK_VERSION: &str = env!("CARGO_PKG_VERSION");
