//! Receives `tracing`'s callbacks and direct calls, and decides which project each record belongs to.
//!
//! All of this runs on the thread that logs, so it only copies bytes: it never waits for I/O, and
//! calls no user code while it holds a lock. What it captures goes on to a pipeline in `client`.
//!
//! Start with `sentry_layer.rs`, which has the callbacks. They pass spans and events to `records/`,
//! which works on what `state/` keeps. `calls/` has what does not come through a callback, and finds
//! its layer through `subscriber/`.

pub(crate) mod calls;
mod records;
mod sentry_layer;
mod state;
mod subscriber;

pub use self::sentry_layer::SentryLayer;
