//! Works out how far to lower a project's trace rate. It needs no thread: the factor is the
//! number of whole periods for which its traces have been under pressure without a break.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::rate_limits::Millis;
use crate::protocol::outcome::Category;

/// A full queue also counts as pressure for this long.
pub(super) const PERIOD: Millis = 10_000;
const MAX_FACTOR: u64 = 10;

/// Sending fewer traces does not help with a limit or a loss of anything else.
pub(super) fn is_trace_data(category: Category) -> bool {
    matches!(category, Category::Transaction | Category::Span)
}

#[derive(Default)]
pub(super) struct Backpressure {
    since: AtomicU64,
    /// It is zero while there is no pressure.
    until: AtomicU64,
}

impl Backpressure {
    pub(super) fn record(&self, now: Millis, until: Millis) {
        if self.until.load(Relaxed) < now {
            self.since.store(now, Relaxed);
        }
        self.until.fetch_max(until, Relaxed);
    }

    #[inline]
    pub(super) fn factor(&self, now: impl FnOnce() -> Millis) -> u32 {
        let until = self.until.load(Relaxed);
        if until == 0 {
            return 0;
        }
        let now = now();
        if now >= until {
            let _ = self.until.compare_exchange(until, 0, Relaxed, Relaxed);
            return 0;
        }
        (now.saturating_sub(self.since.load(Relaxed)) / PERIOD).min(MAX_FACTOR) as u32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_factor_rises_each_period_up_to_ten_and_a_break_resets_it() {
        let pressure = Backpressure::default();
        pressure.record(1, 200_000);
        let factors = [5_000, 10_001, 35_000, 199_999, 200_000].map(|at| pressure.factor(|| at));
        assert_eq!(factors, [0, 1, 3, 10, 0]);

        pressure.record(300_000, 310_000);
        pressure.record(309_000, 319_000);
        assert_eq!([309_500, 311_000].map(|at| pressure.factor(|| at)), [0, 1]);
    }
}
