//! Paces a project's requests while its server cannot be reached.
//!
//! The pause belongs to the project, not to an envelope: during an outage one request at a time
//! tries the server, and the rest of the queue keeps its retries.

use std::time::{Duration, Instant};

use crate::sys::random;

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
const LONGEST_PAUSE_IN_FLUSH: Duration = Duration::from_secs(1);
/// After this many failures in a row, the fault is no longer taken for a passing one.
const ROUNDS_OF_AN_OUTAGE: u32 = 3;

/// Why a request was allowed to start.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum AttemptKind {
    /// Nothing was wrong.
    Normal,
    /// The pause was over.
    Retry,
    /// A flush cut the pause short. It neither uses up a retry nor lengthens the next pause.
    Early,
}

#[derive(Default)]
pub(super) struct Backoff {
    failures: Option<Failures>,
    is_retrying: bool,
}

struct Failures {
    rounds: u32,
    last_failure: Instant,
    due: Instant,
}

impl Backoff {
    pub(super) fn is_failing(&self) -> bool {
        self.failures.is_some()
    }

    pub(super) fn is_outage(&self) -> bool {
        self.failures.as_ref().is_some_and(|failures| failures.rounds >= ROUNDS_OF_AN_OUTAGE)
    }

    /// Whether an envelope with this many retries would have been given up by now.
    pub(super) fn has_outlasted(&self, retries: u32) -> bool {
        self.is_outage() && self.failures.as_ref().is_some_and(|failures| failures.rounds > retries)
    }

    /// When the next request may start. Returns `None` while a retry is under way.
    pub(super) fn next_start(&self, now: Instant, flush_began: Option<Instant>) -> Option<Instant> {
        let Some(failures) = &self.failures else { return Some(now) };
        let start = flush_began.map_or(failures.due, |began| {
            let waited = failures.last_failure.saturating_duration_since(began);
            let pause = (waited / 4).clamp(FIRST_PAUSE, LONGEST_PAUSE_IN_FLUSH);
            failures.due.min(failures.last_failure + pause)
        });
        (!self.is_retrying).then_some(start.max(now))
    }

    pub(super) fn begin_attempt(&mut self, now: Instant) -> AttemptKind {
        let Some(failures) = &self.failures else { return AttemptKind::Normal };
        self.is_retrying = true;
        if now < failures.due { AttemptKind::Early } else { AttemptKind::Retry }
    }

    pub(super) fn end_attempt(&mut self, kind: AttemptKind) {
        self.is_retrying &= kind == AttemptKind::Normal;
    }

    pub(super) fn succeed(&mut self) {
        self.failures = None;
    }

    pub(super) fn fail(&mut self, kind: AttemptKind, now: Instant) {
        match &mut self.failures {
            // Requests that were under way together fail together, and count once.
            Some(failures) if kind != AttemptKind::Retry => failures.last_failure = now,
            failures => {
                let rounds = failures.as_ref().map_or(0, |failures| failures.rounds);
                let pause = doubled(FIRST_PAUSE, rounds).min(LONGEST_PAUSE);
                let due = now + pause.mul_f64(0.5 + random::fraction() / 2.0);
                *failures =
                    Some(Failures { rounds: rounds.saturating_add(1), last_failure: now, due });
            }
        }
    }
}

pub(super) fn doubled(pause: Duration, times: u32) -> Duration {
    pause.saturating_mul(2u32.saturating_pow(times))
}
