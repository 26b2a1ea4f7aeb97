//! Sends a project's envelopes, spooled files and client reports, and decides what to retry.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::attempt::Attempt;
use super::backoff::AttemptKind;
use super::compressed::EnvelopeCompressor;
use super::delivery::{Delivery, IDLE_TIMEOUT};
use super::http::Connections;
use super::queue::{LONGEST_WAIT, QueuedEnvelope};
use super::queue_state::{Locked, QueueState, wait};
use crate::protocol::outcome::Reason;

const REPORT_INTERVAL: Duration = Duration::from_secs(30);

/// Unlocks the queue, and wakes or starts a sender if there is work for one.
pub(super) fn wake(delivery: &Arc<Delivery>, mut state: Locked<'_>) {
    delivery.update_flushes(&mut state);
    let most = if state.backoff.is_failing() { 1 } else { delivery.settings.max_connections };
    if !state.has_something_to_send() {
        return;
    }
    if state.idle_senders > 0 {
        drop(state);
        delivery.local.get().wake_sender.notify_one();
    } else if state.senders < most.max(1) {
        state.senders += 1;
        let (owned, connections) =
            (delivery.clone(), state.connections.upgrade().unwrap_or_default());
        state.connections = Arc::downgrade(&connections);
        drop(state);
        let compressor = EnvelopeCompressor::default();
        let run = move || Sender { delivery: &owned, connections, compressor }.run();
        if !delivery.spawn("sentry-sender", run) {
            delivery.lock().senders -= 1;
        }
    }
}

struct Sender<'a> {
    delivery: &'a Arc<Delivery>,
    connections: Arc<Connections>,
    compressor: EnvelopeCompressor,
}

impl<'a> Sender<'a> {
    fn run(mut self) {
        let (delivery, mut idle_since) = (self.delivery, None);
        let mut state = delivery.lock();
        loop {
            let now = Instant::now();
            let pause = match self.begin_attempt(&mut state, now) {
                Ok(kind) => {
                    (state, idle_since) = (self.send_next(state, kind), None);
                    state.backoff.end_attempt(kind);
                    delivery.update_flushes(&mut state);
                    continue;
                }
                Err(pause) => pause,
            };
            let left = IDLE_TIMEOUT.saturating_sub(now - *idle_since.get_or_insert(now));
            // One thread is enough to sit out a pause.
            let must_stay = state.senders == 1 && state.has_something_to_send();
            if left.is_zero() && !must_stay {
                break;
            }
            let timeout = if must_stay { pause } else { pause.min(left) };
            state.idle_senders += 1;
            state = wait(&delivery.local.get().wake_sender, state, timeout);
            state.idle_senders -= 1;
        }
        state.senders -= 1;
        state.queue.shrink();
        // A thread that goes on waiting must take over any pause that this one was timing.
        wake(delivery, state);
    }

    /// Allows a request, or says how long to wait before asking again.
    fn begin_attempt(&self, state: &mut QueueState, now: Instant) -> Result<AttemptKind, Duration> {
        let last_report = *state.last_report.get_or_insert(now);
        if now - last_report >= REPORT_INTERVAL && !state.backoff.is_failing() {
            state.last_report = Some(now);
            state.flushes.reports_requested += 1;
            state.has_backlog |= self.delivery.spool.is_some();
            self.delivery.update_flushes(state);
        }
        if !state.has_something_to_send() {
            return Err(IDLE_TIMEOUT);
        }
        state.backoff.begin_attempt(now, state.flushes.latest_start())
    }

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
        let attempt = Attempt::make(delivery, &queued.envelope, &self.connections);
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
        if let Some(spool) = &delivery.spool
            && let Some((envelope, file)) =
                spool.take_next(is_failing, &mut self.compressor, outcomes)
        {
            state = delivery.lock();
            state.has_backlog = true;
            self.unlock(state);
            delivery.diagnostics.debug("sending an envelope from the spool");
            let attempt = Attempt::make(delivery, &envelope, &self.connections);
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
        let envelope = report.envelope().and_then(|it| self.compressor.compress(it));
        let attempt = envelope.map(|it| Attempt::make(delivery, &it, &self.connections));
        let attempt = attempt.unwrap_or_default();
        if let Some(Ok(())) = attempt.result {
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
