//! The switch by which a user allows a route to collect and send.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::protocol::Timestamp;

/// It holds the time at which it was last switched on, or 0 while it is off.
#[derive(Debug)]
pub(crate) struct ConsentSwitch(AtomicU64);

impl Default for ConsentSwitch {
    fn default() -> Self {
        Self(AtomicU64::new(1))
    }
}

impl ConsentSwitch {
    pub(crate) fn set(&self, is_on: bool) {
        if is_on != self.is_on() {
            self.0.store(if is_on { Timestamp::now().0.max(1) } else { 0 }, Relaxed);
        }
    }

    #[inline]
    pub(crate) fn is_on(&self) -> bool {
        self.0.load(Relaxed) != 0
    }

    /// For a span that is made after the fact, and may have begun before consent was given.
    pub(crate) fn is_on_since(&self, time: Timestamp) -> bool {
        (1..=time.0).contains(&self.0.load(Relaxed))
    }
}
