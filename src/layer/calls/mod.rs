//! What reaches the layer without a callback: direct calls, panics, and our own middleware.
//!
//! Each finds the layers of the current subscriber and goes on with a `RecordContext`, as a callback
//! does. A call acts for the crate that made it, which `RecordContext::caller` tells by its source
//! file, and so an isolated route gets none of the host's. Start with `scope.rs`, which has `set_tag`.

#[cfg(feature = "sentry-bridge")]
pub(crate) mod bridge;
pub(crate) mod capture;
pub(crate) mod ending;
pub(crate) mod fatal;
pub(crate) mod headers;
pub(crate) mod http_span;
pub(crate) mod panics;
pub(crate) mod scope;
