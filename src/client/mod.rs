//! Turns what the layer captured into jobs for a project's send queue.
//!
//! A `Client` (`route.rs`) is one route's resolved options. Each signal has a pipeline that borrows
//! it: `errors/`, `traces/`, `telemetry.rs` for logs and metrics, `sessions.rs` and `profiles/`.
//! A pipeline samples and copies on the thread that logs. Hooks, scrubbing and JSON come later, in
//! the job's `encode`, on a background thread. No user code runs under any lock here.
//!
//! Jobs go to a `Destination`, which is one project or several mirrors. What has to wait first, such
//! as a batch of logs, does so in that destination's `Buffers`, each part of which is a
//! `DelayQueue` that `timer.rs` empties in time.

pub(crate) mod attachments;
mod batches;
pub(crate) mod buffers;
pub(crate) mod consent;
mod delay_queue;
pub(crate) mod destination;
mod enrich;
pub(crate) mod errors;
pub(crate) mod feedback;
mod hooks;
mod mirror;
pub(crate) mod monitor;
pub(crate) mod profiles;
mod quota;
pub(crate) mod request_sessions;
mod route;
mod sessions;
pub(crate) mod snapshot;
pub(crate) mod telemetry;
mod timer;
pub(crate) mod traces;

pub(crate) use self::route::Client;
