//! What the layer remembers between callbacks. Nothing here decides where a record goes.
//!
//! Start with `open_span.rs`: each span has an `OpenSpan`, which points to its parent, its request
//! and its segment, and has one short lock for its fields. `span_table.rs` finds it by id.
//! `thread_cache.rs` keeps, for each thread and without locks, the routing, a `CallsitePlan` for each
//! callsite, and the spans that were used last. `handler.rs`, `request_history.rs` and
//! `last_failure.rs` serve only to route middleware's report of a failure, and to know one that was
//! sent already. `callers.rs` tells which module made a direct call.

pub(crate) mod callers;
pub(crate) mod callsite;
pub(crate) mod entered;
pub(crate) mod handler;
pub(crate) mod last_failure;
pub(crate) mod layer_state;
pub(crate) mod logged_panic;
pub(crate) mod open_span;
pub(crate) mod otel_ids;
pub(crate) mod prefilled;
pub(crate) mod request_history;
pub(crate) mod route_ref;
pub(crate) mod sent_ids;
pub(crate) mod span_table;
pub(crate) mod thread_cache;
pub(crate) mod thread_scope;
