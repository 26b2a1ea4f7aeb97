//! Replaces the HTTP client that carries envelopes to Sentry.

// Each DSN is a `Project`. A logging call hands it a `Job`; its encoder thread turns that into a
// compressed `Parcel`, and its sender threads post parcels to the `Endpoint`.

mod backoff;
mod backpressure;
mod encoder;
mod endpoint;
mod exchange;
mod flush;
mod gzip;
mod http;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod invariants;
mod job;
mod ledger;
mod limits;
mod parcel;
mod project;
mod queue;
mod sender;
mod spool;
mod state;
pub(crate) mod stats;
pub(crate) mod verify;

pub use exchange::{Request, Response, Transport};
pub(crate) use flush::FlushTicket;
pub(crate) use job::{Encoded, Job};
pub(crate) use project::Project;
pub(crate) use stats::ProjectStats;
pub(crate) use verify::VerifyError;
