//! Sends a project's envelopes, spooled files and client reports, and decides what to retry.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::attempt::Attempt;
use super::backoff::AttemptKind;
use super::delivery::Delivery;
use super::job::Priority;
use super::pool::{self, Worker};
use super::queue::{LONGEST_WAIT, QueuedEnvelope};
use super::queue_state::{Locked, QueueState};
use super::spool::Spool;
use super::task_limits::Role;
use crate::protocol::outcome::Reason;

const REPORT_INTERVAL: Duration = Duration::from_secs(30);
/// Waking a thread costs as much as a request to a near server. So an encoded transaction or batch
/// waits this long for a thread that is already at work on its project.
const BULK_DELAY: Duration = Duration::from_millis(20);

/// Unlocks the queue, and sees to it that whatever is ready is sent.
pub(super) fn wake(delivery: &Arc<Delivery>, mut state: Locked<'_>) {
    let has_changed = schedule(delivery, &mut state, false);
    drop(state);
    pool::wake(has_changed);
}

/// Schedules the next request, if there is one. If the calling task `is_ending`, its own thread can
/// make that request, and there is no reason to delay it.
pub(super) fn schedule(delivery: &Arc<Delivery>, state: &mut QueueState, is_ending: bool) -> bool {
    delivery.update_flushes(state);
    let (now, flush_began) = (Instant::now(), state.flushes.latest_start());
    let start = state.backoff.next_start(now, flush_began);
    let Some(start) = start.filter(|_| state.has_something_to_send()) else { return false };
    let may_wait = |next: &&QueuedEnvelope| {
        next.reservation.priority == Priority::Bulk && !is_ending && flush_began.is_none()
    };
    let next = state.queue.ready().next().filter(may_wait);
    let due = next.map_or(start, |next| start.max(next.since + BULK_DELAY));
    pool::schedule(delivery, state, Role::Sender, due, run)
}

/// Makes one request.
fn run(delivery: &Arc<Delivery>, worker: &mut Worker) {
    let (mut state, now) = (delivery.lock(), Instant::now());
    state.due[Role::Sender as usize] = None;
    let is_report_due = state.last_report.is_some_and(|last| now - last >= REPORT_INTERVAL);
    if state.last_report.is_none() || is_report_due && !state.backoff.is_failing() {
        state.last_report = Some(now);
        state.flushes.reports_requested += u64::from(is_report_due);
        // Other processes may have left something in the spool since the last look.
        state.has_backlog |= delivery.spool.is_some();
        delivery.update_flushes(&mut state);
    }
    let start = state.backoff.next_start(now, state.flushes.latest_start());
    if start == Some(now) && state.has_something_to_send() {
        let kind = state.backoff.begin_attempt(now);
        state = Sender { delivery, worker }.send_next(state, kind);
        state.backoff.end_attempt(kind);
    }
    state.queue.shrink();
    schedule(delivery, &mut state, true);
}

struct Sender<'a> {
    delivery: &'a Arc<Delivery>,
    worker: &'a mut Worker,
}

impl<'a> Sender<'a> {
    fn send_next(&mut self, mut state: Locked<'a>, kind: AttemptKind) -> Locked<'a> {
        // While requests fail, a report must not take every attempt from the data.
        let is_data_first = kind != AttemptKind::Normal && state.queue.ready().next().is_some();
        if state.is_report_wanted() && !is_data_first {
            self.send_report(state, kind)
        } else if let Some(queued) = state.queue.pop_ready() {
            self.send_envelope(state, queued, kind)
        } else {
            self.send_spooled(state, kind)
        }
    }

    /// Unlocks the queue before a request, and leaves what else is ready to another sender.
    fn unlock(&self, state: Locked<'a>) {
        let has_overflowed = state.has_overflowed;
        wake(self.delivery, state);
        self.delivery.diagnostics.warn_if_overflowed(has_overflowed);
    }

    /// Takes the lock, and notes whether the server could be reached.
    fn lock_after(&self, attempt: &Attempt, kind: AttemptKind) -> Locked<'a> {
        let mut state = self.delivery.lock();
        if attempt.may_retry() {
            state.backoff.fail(kind, Instant::now());
        } else if attempt.result.is_some() {
            state.backoff.succeed();
        }
        state
    }

    fn send_envelope(
        &self,
        mut state: Locked<'a>,
        mut queued: QueuedEnvelope,
        kind: AttemptKind,
    ) -> Locked<'a> {
        let (delivery, max_retries) = (self.delivery, self.delivery.settings.max_retries);
        state.in_flight.push(queued.envelope.clone());
        self.unlock(state);
        let attempt = Attempt::make(delivery, &queued.envelope, self.worker.deadline);
        let is_free = kind == AttemptKind::Early && max_retries > 0;
        let will_retry = attempt.may_retry() && (is_free || queued.retries < max_retries);
        let is_spooled =
            attempt.may_retry() && !will_retry && delivery.leave_in_spool(&queued.envelope);
        if !will_retry && !is_spooled {
            delivery.spool.iter().for_each(|spool| spool.remove(&queued.envelope));
            attempt.explain(&delivery.diagnostics);
        }
        let mut state = self.lock_after(&attempt, kind);
        state.in_flight.retain(|other| !Arc::ptr_eq(other, &queued.envelope));
        state.has_backlog |= is_spooled;
        if will_retry {
            queued.retries += u32::from(!is_free);
            // It goes to the back, so that an envelope that always fails holds up no other.
            state.queue.put_back(queued);
        } else {
            state.settle(&queued.reservation, is_spooled || attempt.count(delivery.outcomes()));
        }
        if will_retry || is_spooled { self.give_up_waiting(state) } else { state }
    }

    /// After a failure, gives up envelopes that have waited too long. For a shutdown during an
    /// outage that is all of them, if the spool takes them.
    fn give_up_waiting(&self, mut state: Locked<'a>) -> Locked<'a> {
        let delivery = self.delivery;
        let is_leaving = delivery.spool.is_some()
            && state.flushes.is_shutting_down()
            && state.backoff.is_outage();
        let patience = if is_leaving { Duration::ZERO } else { LONGEST_WAIT };
        let Some(cutoff) = Instant::now().checked_sub(patience) else { return state };
        while let Some(old) = state.queue.pop_older_than(cutoff) {
            drop(state);
            let is_spooled = delivery.leave_in_spool(&old.envelope);
            state = delivery.lock();
            if is_spooled {
                state.has_backlog = true;
            } else if is_leaving {
                state.queue.put_back(old);
                break;
            } else {
                delivery.outcomes().discard(Reason::NetworkError, &old.reservation.quantities);
            }
            state.settle(&old.reservation, is_spooled);
        }
        state
    }

    /// Sends one file of the spool. It stays there until the server answers, or it is too old, or
    /// it keeps failing while other requests succeed.
    fn send_spooled(&mut self, mut state: Locked<'a>, kind: AttemptKind) -> Locked<'a> {
        let (delivery, outcomes) = (self.delivery, self.delivery.outcomes());
        let is_failing = kind != AttemptKind::Normal;
        state.has_backlog = false;
        state.replays += 1;
        self.unlock(state);
        let compressor = &mut self.worker.compressor;
        let take = |spool| Some((spool, Spool::take_next(spool, is_failing, compressor, outcomes)));
        let next = delivery.spool.as_ref().and_then(take);
        if let Some((spool, Ok(Some((envelope, file))))) = next {
            state = delivery.lock();
            state.has_backlog = true;
            self.unlock(state);
            delivery.diagnostics.debug("sending an envelope from the spool");
            let attempt = Attempt::make(delivery, &envelope, self.worker.deadline);
            // If the last request succeeded, this failure may be the file's own fault.
            let will_retry = attempt.may_retry() && (is_failing || spool.may_retry(&envelope));
            if will_retry {
                drop(file);
                spool.release(&envelope, outcomes);
            } else {
                spool.remove(&envelope);
                drop(file);
                attempt.explain(&delivery.diagnostics);
            }
            state = self.lock_after(&attempt, kind);
            state.has_backlog |= will_retry;
            if !will_retry && !attempt.count(outcomes) {
                state.flushes.lose_from_spool();
            }
        } else {
            state = delivery.lock();
            if let Some((_, Err(_))) = next {
                state.has_backlog = true;
                state.backoff.fail(kind, Instant::now());
            }
        }
        state.replays -= 1;
        if state.is_spool_drained() {
            state.flushes.renew_reports();
        }
        state
    }

    /// Sends a client report. Counts that do not get through are kept for the next one.
    fn send_report(&mut self, mut state: Locked<'a>, kind: AttemptKind) -> Locked<'a> {
        let (delivery, request) = (self.delivery, state.flushes.reports_requested);
        state.is_reporting = true;
        self.unlock(state);
        let report = delivery.outcomes().report();
        let envelope = report.envelope().and_then(|it| self.worker.compressor.compress(it));
        let attempt = envelope.map(|it| Attempt::make(delivery, &it, self.worker.deadline));
        let attempt = attempt.unwrap_or_default();
        if let Some(Ok(_)) = attempt.result {
            delivery.outcomes().mark_reported(&report);
        }
        let mut state = self.lock_after(&attempt, kind);
        (state.is_reporting, state.last_report) = (false, Some(Instant::now()));
        if !attempt.may_retry() || state.backoff.is_outage() {
            state.flushes.reports_answered = request;
        }
        state
    }
}
