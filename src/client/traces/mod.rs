//! The way of a span: sampling, then a transaction or a stream.

pub(crate) mod dsc;
mod finished;
mod lineage;
mod sampling;
mod segment;
mod stream;
mod transaction;

pub(crate) use self::finished::{FinishedSpan, name_of, status_of};
pub(super) use self::lineage::continued_trace;
pub(super) use self::sampling::new_sample_rand;
pub(crate) use self::segment::{FinishedSegment, Parent, Segment, Start};
