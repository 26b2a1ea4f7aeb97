//! What reaches the layer without a callback: direct calls, panics, and our own middleware.
//!
//! Each finds the layers of the current subscriber and goes on with a `RecordContext`, as a callback
//! does. Start with `scope.rs`, the simplest.

pub(crate) mod capture;
pub(crate) mod headers;

pub(crate) mod http_span;
pub(crate) mod panic;
pub(crate) mod scope;
