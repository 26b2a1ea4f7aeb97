//! Waits for what a project was given before a certain moment, whatever it is given after.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::delivery::Delivery;
use super::diagnostics::Warning;
use super::pending_flushes::Flush;
use super::pool::{self, START_RETRY, Worker};
use super::queue_state::{Locked, QueueState};
use super::stats::listed;
use super::{encoder, sender};
use crate::protocol::outcome::Category;
use crate::sys::diagnostics::say;

/// Nothing tells a flush that a thread has failed to start, so it looks this often.
const CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// A flush that has begun. Until it is finished or dropped, retries come sooner.
#[must_use]
pub(crate) struct FlushTicket {
    delivery: Arc<Delivery>,
    id: u64,
}

impl FlushTicket {
    pub(super) fn begin(delivery: &Arc<Delivery>, is_shutdown: bool) -> Self {
        let mut state = delivery.lock();
        let (submitted, remaining) = (state.submitted, state.queue.len);
        state.wants_saving |= is_shutdown && delivery.spool.is_some() && remaining > 0;
        let id = state.flushes.begin(is_shutdown, submitted, remaining);
        sender::wake(delivery, state);
        encoder::wake(delivery, delivery.lock(), false);
        Self { delivery: delivery.clone(), id }
    }

    /// Waits until the flush is over or the deadline has come, and returns whether all arrived.
    pub(super) fn finish(self, deadline: Instant) -> bool {
        let delivery = &self.delivery;
        let mut worker = Worker { deadline: Some(deadline), ..Worker::default() };
        let mut state = delivery.lock();
        let (is_delivered, is_at_risk) = loop {
            // If the flush is unknown, the process has forked since, and the data is the parent's.
            let Some(flush) = state.flushes.get(self.id) else { break (false, false) };
            let is_sent = flush.remaining == 0 && state.is_spool_drained();
            // During an outage, a shutdown does not wait for the spool or the client report.
            let can_leave = flush.is_shutdown && flush.remaining == 0 && state.backoff.is_outage();
            let left = deadline.saturating_duration_since(Instant::now());
            if is_sent && state.flushes.is_reported(&flush) || can_leave || left.is_zero() {
                let is_safe = flush.remaining == 0 || self.is_all_saved(&state, &flush);
                break (
                    !state.flushes.take_losses(&flush) && is_sent,
                    flush.is_shutdown && !is_safe,
                );
            }
            state = self.wait(state, left, &mut worker);
        };
        let has_overflowed = state.has_overflowed;
        drop(state);
        delivery.diagnostics.warn_if_overflowed(has_overflowed);
        if delivery.diagnostics.is_debug() {
            let verdict = if is_delivered { "complete" } else { "incomplete" };
            say(format_args!("flush {verdict} for {}", delivery.stats()));
        }
        // Spotlight is a convenience, so its absence is no failure.
        let is_spotlight = delivery.endpoint.dsn.is_none();
        if is_at_risk && !is_spotlight {
            self.warn_of_unsent();
        }
        is_delivered || is_spotlight
    }

    /// Waits for progress. If the process is out of threads, this thread does the work itself.
    fn wait<'a>(
        &'a self,
        mut state: Locked<'a>,
        left: Duration,
        worker: &mut Worker,
    ) -> Locked<'a> {
        let mut timeout = left.min(CHECK_INTERVAL);
        if pool::lacks_thread() {
            drop(state);
            pool::wake(false);
            let has_worked = pool::lacks_thread() && pool::run_here(&self.delivery, worker);
            timeout = if has_worked { Duration::ZERO } else { timeout.min(START_RETRY) };
            state = self.delivery.lock();
        }
        state.wait(&self.delivery.local.get().wake_flush, timeout)
    }

    fn is_all_saved(&self, state: &QueueState, flush: &Flush) -> bool {
        self.delivery.spool.is_some()
            && !state.wants_saving
            && !state.queue.has_jobs()
            && !state.is_encoding
            && state.last_failed_save.is_none_or(|at| at < flush.began)
    }

    fn warn_of_unsent(&self) {
        let unsent = listed(self.delivery.stats().queued.into_iter().zip(Category::ALL));
        let advice = match self.delivery.spool {
            Some(_) => "what had not reached the spool is lost if the process ends now",
            None => "set `spool_dir` to keep such data for the next run",
        };
        let message = format!("still unsent at shutdown: {unsent}; {advice}");
        self.delivery.diagnostics.warn(Warning::Unsent, message);
    }
}

impl Drop for FlushTicket {
    fn drop(&mut self) {
        self.delivery.lock().flushes.remove(self.id);
    }
}
