//! Gives the sampler's samples to the projects that own them, as profiles.
//!
//! The work is in `sampled/`. Where there is no sampler, `disabled.rs` stands in with empty types.

#[cfg(not(has_sampler))]
mod disabled;
mod routes;
#[cfg(has_sampler)]
mod sampled;

#[cfg(not(has_sampler))]
pub(crate) use self::disabled::{FinishedProfile, Profiler, SegmentProfile};
pub(crate) use self::routes::Routes;
#[cfg(has_sampler)]
pub(crate) use self::sampled::{FinishedLaunch, FinishedProfile, Profiler, SegmentProfile};
