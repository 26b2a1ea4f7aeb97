//! The way of a span: sampling, then a transaction or a stream.
//!
//! A `Request` is a root span with all that lies below it. A `Segment` is the part of it that goes
//! to one project, and is sampled once, when it begins. Read `segment.rs` and `start.rs`, then
//! `pipeline.rs`, which takes spans as they end. They run on the thread that logs, under the short locks
//! of that one request. `transaction.rs`, `child_writer.rs` and `stream.rs` write the JSON in the background.
//! `keep.rs` may overrule the sampling once a request has failed or turned out slow.

mod child_writer;
mod dsc;
mod finished;
mod keep;
mod keep_link;
#[cfg(has_sampler)]
pub(crate) mod launch;
mod parent;
mod pipeline;
mod request;
mod root_name;
mod sampling;
mod segment;
mod start;
mod stream;
mod transaction;

pub(crate) use self::dsc::{dsc_for, outgoing, own_dsc};
pub(crate) use self::finished::{FinishedSpan, name_of, status_of};
pub(crate) use self::pipeline::TracePipeline;
pub(crate) use self::request::{Request, is_or_wraps};
pub(crate) use self::segment::Segment;
pub(crate) use self::start::{Parent, SegmentStart};
