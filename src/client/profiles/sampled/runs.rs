//! When the continuous profiler was running. Samples arrive late, and are held against this.

use std::time::Duration;

use crate::protocol::{EventId, Timestamp};

/// A shorter pause is no pause, which bounds the number of stretches.
const MIN_PAUSE: Duration = Duration::from_millis(1);

const NEVER: Timestamp = Timestamp(u64::MAX);

/// A time without a pause, in the run with the id `run`.
#[derive(Clone, Copy)]
struct Interval {
    run: EventId,
    start: Timestamp,
    end: Timestamp,
    /// When the run is over, unless it has resumed.
    expiry: Timestamp,
}

#[derive(Clone, Default)]
pub(crate) struct Runs {
    intervals: Vec<Interval>,
    /// The sampled root spans that keep it running under `profile_lifecycle = "trace"`.
    pub(crate) open_roots: usize,
}

impl Runs {
    /// Continues the last run if it has not expired, or else begins one.
    pub(crate) fn resume(&mut self) {
        let now = Timestamp::now();
        let run = match self.intervals.last_mut() {
            Some(last) if now.since(last.end) < MIN_PAUSE => {
                (last.end, last.expiry) = (NEVER, NEVER);
                return;
            }
            Some(last) if now < last.expiry => last.run,
            _ => EventId::random(),
        };
        self.intervals.push(Interval { run, start: now, end: NEVER, expiry: NEVER });
    }

    /// Stops taking samples. The run is over unless it resumes within `grace`.
    pub(crate) fn pause(&mut self, grace: Duration) {
        if let Some(last) = self.intervals.last_mut().filter(|last| last.end == NEVER) {
            last.end = Timestamp::now();
            last.expiry = last.end.plus(grace);
        }
    }

    /// The run that is taking samples now.
    pub(crate) fn current(&self) -> Option<EventId> {
        self.intervals.last().filter(|last| last.end == NEVER).map(|last| last.run)
    }

    pub(crate) fn at(&self, time: Timestamp) -> Option<EventId> {
        let interval = self.intervals.iter().rfind(|interval| interval.start <= time)?;
        (time <= interval.end).then_some(interval.run)
    }

    pub(crate) fn is_over(&self, run: EventId, now: Timestamp) -> bool {
        self.intervals.iter().all(|interval| interval.run != run || interval.expiry < now)
    }

    pub(crate) fn forget_before(&mut self, time: Timestamp) {
        self.intervals.retain(|interval| interval.expiry >= time);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.intervals.is_empty()
    }
}
