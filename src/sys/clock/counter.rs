//! For a moment after a thread has read the system's clock, it counts on with the processor's cycle
//! counter, which saves a tenth of a breadcrumb or a sampled request. Whatever the counter or the clock
//! does, such as jump or stop for a suspend, the two agree again when the counter has run for that moment.
#![allow(unsafe_code)]

use std::cell::Cell;

use super::system::unix_nanos;

/// The moment, in ticks. At 2.5 GHz it is 0.2 ms.
const MOMENT: u64 = 1 << 19;
/// The pace is measured over at least this many ticks.
const PERIOD: u64 = 1 << 23;
/// A reading that took longer was interrupted, or the system itself distrusts the counter.
const SLOWEST_READING: u64 = 512;

thread_local! {
    static CLOCK: Cell<Clock> = const { Cell::new(Clock::UNREAD) };
}

#[derive(Clone, Copy)]
struct Reading {
    ticks: u64,
    nanos: u64,
}

#[derive(Clone, Copy)]
struct Clock {
    last: Reading,
    /// For how many ticks after `last` it may count on.
    valid_for: u64,
    /// Nanoseconds in 2^32 ticks, or 0 unless the last two periods agreed.
    pace: u64,
    period_start: Reading,
    last_period_pace: u64,
}

impl Clock {
    const UNREAD: Self = {
        let never = Reading { ticks: 0, nanos: 0 };
        Self { last: never, valid_for: 0, pace: 0, period_start: never, last_period_pace: 0 }
    };

    #[inline]
    fn nanos_at(&self, ticks: u64) -> Option<u64> {
        let passed = ticks.wrapping_sub(self.last.ticks);
        (passed < self.valid_for)
            .then(|| self.last.nanos.saturating_add((passed * self.pace) >> 32))
    }

    /// Notes a reading of the system's clock that began at the tick `began`.
    fn note(&mut self, began: u64, now: Reading) {
        if now.ticks.wrapping_sub(began) > SLOWEST_READING {
            return self.valid_for = 0;
        }
        let period = now.ticks.wrapping_sub(self.period_start.ticks);
        if period >= PERIOD {
            let nanos = now.nanos.saturating_sub(self.period_start.nanos);
            let pace = ((u128::from(nanos) << 32) / u128::from(period)).min(1 << 40) as u64;
            let is_steady = pace.abs_diff(self.last_period_pace) < pace / 4096 && pace < 1 << 34;
            // It runs a little slow, so that the next reading does not set it back.
            self.pace = if is_steady { pace - pace / 2048 } else { 0 };
            (self.period_start, self.last_period_pace) = (now, pace);
        }
        (self.last, self.valid_for) = (now, if self.pace > 0 { MOMENT } else { 0 });
    }
}

#[inline]
fn ticks() -> u64 {
    // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
    unsafe { std::arch::x86_64::_rdtsc() }
}

/// Microseconds since the Unix epoch. A signal handler must not call it, as it changes a thread-local.
#[inline]
pub(crate) fn unix_micros() -> u64 {
    let now = ticks();
    let counted = CLOCK.try_with(|clock| clock.get().nanos_at(now)).ok().flatten();
    counted.unwrap_or_else(|| read(now)) / 1000
}

#[cold]
#[inline(never)]
fn read(began: u64) -> u64 {
    let (nanos, mut clock) = (unix_nanos(), CLOCK.get());
    clock.note(began, Reading { ticks: ticks(), nanos });
    CLOCK.set(clock);
    nanos
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    /// Asks the time at random intervals, and returns the share of the answers that were counted.
    /// `check` is given each answer and the true time.
    fn simulate(
        seed: u64,
        mut ticks_in: impl FnMut(u64, &mut SmallRng) -> u64,
        mut check: impl FnMut(u64, u64),
    ) -> f64 {
        let (mut random, mut clock) = (SmallRng::seed_from_u64(seed), Clock::UNREAD);
        let (mut ticks, mut nanos) = (random.random::<u64>(), 1_800_000_000_000_000_000);
        let mut counted = 0;
        for _ in 0..20_000 {
            let step = 50 << random.random_range(0..10);
            (nanos, ticks) = (nanos + step, ticks.wrapping_add(ticks_in(step, &mut random)));
            let answer = clock.nanos_at(ticks).inspect(|_| counted += 1).unwrap_or_else(|| {
                clock.note(ticks, Reading { ticks: ticks.wrapping_add(70), nanos });
                nanos
            });
            check(answer, nanos);
        }
        f64::from(counted) / 20_000.0
    }

    #[test]
    fn a_steady_counter_gives_most_answers_within_a_microsecond_and_never_ahead() {
        for (seed, ticks_in_ten_nanos) in [10, 24, 37, 58].into_iter().enumerate() {
            let check = |answer, truth: u64| assert!((truth - 999..=truth).contains(&answer));
            let share = simulate(seed as u64, |step, _| step / 10 * ticks_in_ten_nanos, check);
            assert!(share > 0.7, "{share}");
        }
    }

    #[test]
    fn a_counter_that_jumps_stalls_or_wavers_is_wrong_by_a_moment_at_most() {
        let check = |answer: u64, truth| assert!(answer.abs_diff(truth) < 500_000);
        for seed in 0..8 {
            let faulty = |step, random: &mut SmallRng| match random.random_range(0..4000) {
                0 => random.random(),
                1 => 0,
                2 => random.random_range(0..MOMENT).wrapping_neg(),
                _ => step * 3,
            };
            assert!(simulate(seed, faulty, check) > 0.1);
            let wavering = |step, random: &mut SmallRng| step * random.random_range(1..5);
            assert!(simulate(seed, wavering, check) < 0.2);
        }
    }

    #[test]
    fn it_keeps_to_the_systems_clock() {
        let end = unix_nanos() / 1000 + 30_000;
        loop {
            let before = unix_nanos() / 1000;
            let (now, after) = (unix_micros(), unix_nanos() / 1000);
            assert!((before - 500..after + 500).contains(&now), "{before} {now} {after}");
            if after > end {
                break;
            }
        }
    }
}
