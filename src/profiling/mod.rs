//! Samples the stacks of running threads, 101 times for each second of CPU time that one uses.
//!
//! Each thread has a timer on its own CPU clock ([`threads`]), so a thread that sleeps or blocks is
//! never signalled. The handler ([`signal`]) unwinds the stack ([`unwind`]) into memory set aside
//! for it ([`ring`]). Background threads ([`sampler`]) hand the samples to whoever listens.
//!
//! Nothing here knows of spans or routes: a sample carries the tag that its thread last published.

mod claim;
mod ring;
mod sampler;
mod signal;
mod threads;
mod timer;
mod unwind;

use std::sync::Arc;

pub(crate) use sampler::{deliver, listen};
pub(crate) use threads::publish;

use crate::protocol::time::Timestamp;

/// What one thread was doing at one moment.
#[derive(Clone, Debug)]
pub(crate) struct Sample {
    pub(crate) time: Timestamp,
    /// When the stack was read. It is after `time` if the sample stands in for a missed one.
    pub(crate) seen: Timestamp,
    pub(crate) thread_id: u32,
    pub(crate) thread_name: Option<Arc<str>>,
    /// What the thread had last given to [`publish`], or 0.
    pub(crate) tag: u64,
    /// The instruction that was interrupted, then return addresses.
    pub(crate) addresses: Arc<[usize]>,
}

/// Receives the samples of the whole process, on background threads.
pub(crate) trait Listener: Send + Sync {
    /// Takes the samples since the last call, oldest first; there may be none. With these it has
    /// all that were finished by `until`. Returns whether it wants more.
    fn hear(&self, samples: &[Sample], until: Timestamp) -> bool;
}
