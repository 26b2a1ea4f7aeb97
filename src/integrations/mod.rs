//! Adapters for other libraries, each behind a feature.
//!
//! They run on the host's threads and hold no locks. They find the layer through the current
//! subscriber, so they need no router. All HTTP middleware is a thin wrapper around `HttpSpan`.

pub mod tower;
