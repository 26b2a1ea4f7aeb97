//! Replaces the HTTP client that carries envelopes to Sentry.

// Inside the crate, this folder delivers data. A `Job` comes in, and a request goes out, or else
// the loss is counted. Each DSN is a `Project`, and `project.rs` is the file to read first.
//
// 1. On the thread that logs, `Project::submit` puts the job in the `queue`, and never waits.
// 2. In the background, the `encoder` runs the job, which may call the user's hooks. It puts the
//    `CompressedEnvelope` back in the queue, and copies it to the `spool` if there is one.
// 3. In the background, a `sender` posts the envelope to the `endpoint`. Then it counts the result
//    in `outcomes`, or retries when `backoff` allows.
// 4. On the caller's thread, a `flush` waits until the entries before it have left the queue.
//
// Steps 2 and 3 are tasks of the `pool`, whose threads serve every project of the process.
//
// These steps share a `Delivery`, which has one lock, around `QueueState`. That lock is held for
// bookkeeping only, and never over I/O, a job's code or a message on stderr. Outcomes, rate limits
// and backpressure are atomics, so a logging call reads them without it.
//
// Imports go one way: `project`, `flush`, `encoder`, `sender`, `attempt`, `pool`, `delivery`,
// and then the rest.

mod attempt;
mod backoff;
mod backpressure;
mod compressed;
mod delivery;
mod diagnostics;
mod encoder;
mod endpoint;
mod exchange;
mod flush;
mod gzip;
#[cfg_attr(is_bare_wasm, path = "no_http.rs")]
mod http;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod invariants;
mod job;
mod outcomes;
mod pending_flushes;
mod pool;
mod project;
mod queue;
mod queue_state;
mod rate_limits;
mod sender;
mod spool;
mod spool_name;
pub(crate) mod stats;
mod task_limits;
pub(crate) mod verify;

pub use exchange::{Request, Response, Transport};
pub(crate) use flush::FlushTicket;
pub(crate) use job::{Encoded, Job};
pub(crate) use project::Project;
pub(crate) use spool::files::LockedFile;
#[cfg(has_crash_handler)]
pub(crate) use spool::files::make_private_folder;
pub(crate) use stats::ProjectStats;
pub(crate) use verify::VerifyError;
