//! A library that exports a route, and fails on request.

use std::hint::black_box;

use tracing_sentry_router::{Route, crate_route};

/// The route to this library's own project.
pub fn sentry_route(dsn: &str) -> Route {
    crate_route!(dsn)
}

/// Logs an error.
#[inline(never)]
pub fn post() {
    tracing::info_span!("post").in_scope(|| tracing::error!("card declined"));
}

/// Panics.
#[inline(never)]
pub fn split(cents: u32) -> u32 {
    cents / black_box(0)
}
