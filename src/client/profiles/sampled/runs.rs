//! When the continuous profiler was running. Samples arrive late, and are held against this.

use std::time::Duration;

use crate::protocol::ids::EventId;
use crate::protocol::time::Timestamp;

/// A shorter pause is no pause, which bounds the number of stretches.
const MIN_PAUSE: Duration = Duration::from_millis(1);

const NEVER: Timestamp = Timestamp(u64::MAX);

/// A time without a pause, in the run with the id `run`.
#[derive(Clone, Copy)]
struct Stretch {
    run: EventId,
    start: Timestamp,
    end: Timestamp,
    /// When the run is over, unless it has resumed.
    expiry: Timestamp,
}

#[derive(Clone, Default)]
pub(super) struct Runs {
    stretches: Vec<Stretch>,
    /// The sampled root spans that keep it running under `profile_lifecycle = "trace"`.
    pub(super) open_roots: usize,
}

impl Runs {
    /// Continues the last run if it has not expired, or else begins one.
    pub(super) fn resume(&mut self) {
        let now = Timestamp::now();
        let run = match self.stretches.last_mut() {
            Some(last) if now.since(last.end) < MIN_PAUSE => {
                (last.end, last.expiry) = (NEVER, NEVER);
                return;
            }
            Some(last) if now < last.expiry => last.run,
            _ => EventId::random(),
        };
        self.stretches.push(Stretch { run, start: now, end: NEVER, expiry: NEVER });
    }

    /// Stops taking samples. The run is over unless it resumes within `grace`.
    pub(super) fn pause(&mut self, grace: Duration) {
        if let Some(last) = self.stretches.last_mut().filter(|last| last.end == NEVER) {
            last.end = Timestamp::now();
            last.expiry = last.end.plus(grace);
        }
    }

    /// The run that is taking samples now.
    pub(super) fn current(&self) -> Option<EventId> {
        self.stretches.last().filter(|last| last.end == NEVER).map(|last| last.run)
    }

    pub(super) fn at(&self, time: Timestamp) -> Option<EventId> {
        let stretch = self.stretches.iter().rfind(|stretch| stretch.start <= time)?;
        (time <= stretch.end).then_some(stretch.run)
    }

    pub(super) fn is_over(&self, run: EventId, now: Timestamp) -> bool {
        self.stretches.iter().all(|stretch| stretch.run != run || stretch.expiry < now)
    }

    pub(super) fn forget_before(&mut self, time: Timestamp) {
        self.stretches.retain(|stretch| stretch.expiry >= time);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.stretches.is_empty()
    }
}
