//! The profiler of a build that has a sampler.
//!
//! `profiler.rs` is what the router and the layer call, on the host's threads. `state.rs` receives
//! samples on the sampler's thread, and `ownership.rs` gives each to a route. They end up in a
//! transaction's `Recording` or in the continuous profile's `chunks.rs`.

mod chunks;
mod launch;
mod options;
mod ownership;
mod profiler;
mod recording;
mod runs;
mod state;
mod transaction;

pub(crate) use self::launch::FinishedLaunch;
pub(crate) use self::profiler::Profiler;
pub(crate) use self::transaction::{FinishedProfile, SegmentProfile};
