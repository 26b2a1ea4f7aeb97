//! Replaces the HTTP client that carries envelopes to Sentry.

mod exchange;

pub use exchange::{Request, Response, Transport};
