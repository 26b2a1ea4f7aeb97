//! What the sampler hands out.

use std::sync::Arc;

use crate::protocol::Timestamp;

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
    fn receive(&self, samples: &[Sample], until: Timestamp) -> bool;
}
