//! Routes each span and event, and hands it to the pipelines that want it.
//!
//! Start with `context.rs`. A `RecordContext` is the span around a record together with the routing,
//! and applies the routing rules. `events.rs` and `new_span/` use it for new records, `spans.rs`
//! follows a span while it is open, and `closed_span.rs` hands it over. `middleware.rs` and `sqlx.rs` know
//! the words of those crates.

pub(crate) mod bridged;
pub(crate) mod closed_span;
pub(crate) mod context;
pub(crate) mod events;
#[cfg(feature = "sentry-bridge")]
pub(crate) mod hub;
pub(crate) mod middleware;
pub(crate) mod new_span;
mod reqwest_tracing;
pub(crate) mod spans;
pub(crate) mod sqlx;
pub(crate) mod visitor;
