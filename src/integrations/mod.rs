//! Adapters for other libraries, each behind a feature.
//!
//! They run on the host's threads and hold no locks. They find the layer through the current
//! subscriber, so they need no router. All HTTP middleware is a thin wrapper around `HttpSpan`.
//! What servers share besides is in `incoming.rs`, and what clients share in `outgoing.rs`.

#[cfg(feature = "actix")]
pub mod actix;
#[cfg(any(feature = "actix", feature = "tower"))]
mod incoming;
#[cfg(any(feature = "reqwest", feature = "tower"))]
mod outgoing;
#[cfg(feature = "reqwest")]
pub mod reqwest;
#[cfg(feature = "tower")]
pub mod tower;
