//! Lets an error be taken back for a moment after it was queued.
//!
//! A panic hook that was set after ours may log the panic before it calls ours. The panic's own
//! event is the better one, and takes the place of that error.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

const WINDOW: Duration = Duration::from_millis(100);

pub(crate) struct Recall {
    until: Instant,
    is_settled: AtomicBool,
}

impl Recall {
    pub(crate) fn new() -> Self {
        Self { until: Instant::now() + WINDOW, is_settled: AtomicBool::new(false) }
    }

    /// Returns whether that was in time.
    pub(crate) fn take_back(&self) -> bool {
        !self.is_settled.swap(true, Relaxed)
    }

    /// For the job: waits until the moment has passed, and returns whether the error still stands.
    pub(super) fn wait(&self) -> bool {
        while !self.is_settled.load(Relaxed) && Instant::now() < self.until {
            std::thread::sleep(Duration::from_millis(1));
        }
        !self.is_settled.swap(true, Relaxed)
    }
}
