//! Sends a project's envelopes, spooled files and client reports, and decides what to retry.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::backoff::AttemptKind;
use super::compressed::{CompressedEnvelope, CompressedItem, EnvelopeCompressor, total};
use super::delivery::{Delivery, IDLE_TIMEOUT};
use super::diagnostics::Warning;
use super::endpoint::SendResult;
use super::http::Connections;
use super::job::is_harmless;
use super::queue::{LONGEST_WAIT, QueuedEnvelope};
use super::queue_state::{Locked, QueueState, wait};
use super::verify::VerifyErrorKind;
use crate::protocol::outcome::{Quantities, Reason};

const REPORT_INTERVAL: Duration = Duration::from_secs(30);

enum NextRequest {
    Send(QueuedEnvelope),
    Replay,
    /// It holds the number of the flushes' request that it answers.
    ClientReport(u64),
}

/// One try at an envelope.
struct Attempt {
    /// It is `None` if a rate limit held all of it back.
    result: Option<SendResult>,
    offered: Quantities,
    withheld: Quantities,
}

impl Attempt {
    fn may_retry(&self) -> bool {
        self.result.as_ref().is_some_and(SendResult::may_retry)
    }
}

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
        let run = move || Sender { delivery: &owned, connections }.run(&mut Default::default());
        if !delivery.spawn("sentry-sender", run) {
            delivery.lock().senders -= 1;
        }
    }
}

struct Sender<'a> {
    delivery: &'a Arc<Delivery>,
    connections: Arc<Connections>,
}

impl<'a> Sender<'a> {
    fn run(&self, compressor: &mut EnvelopeCompressor) {
        let mut state = self.delivery.lock();
        let mut idle_since = None;
        loop {
            let now = Instant::now();
            let (request, kind) = match self.next_request(&mut state, now) {
                Ok(next) => next,
                Err(pause) => {
                    let linger = IDLE_TIMEOUT.saturating_sub(now - *idle_since.get_or_insert(now));
                    // One thread is enough to sit out a pause.
                    let must_stay = state.senders == 1 && state.has_something_to_send();
                    if linger.is_zero() && !must_stay {
                        break;
                    }
                    let timeout = if must_stay { pause } else { pause.min(linger) };
                    state.idle_senders += 1;
                    state = wait(&self.delivery.local.get().wake_sender, state, timeout);
                    state.idle_senders -= 1;
                    continue;
                }
            };
            idle_since = None;
            let has_overflowed = state.has_overflowed;
            wake(self.delivery, state);
            self.delivery.diagnostics.warn_if_overflowed(has_overflowed);
            state = match request {
                NextRequest::Send(ready) => self.send(ready, kind),
                NextRequest::Replay => self.replay(kind, compressor),
                NextRequest::ClientReport(number) => self.report(number, kind, compressor),
            };
            state.backoff.end_attempt(kind);
            self.delivery.update_flushes(&mut state);
        }
        state.senders -= 1;
        state.queue.shrink();
        // Whoever sleeps on must take over any pause that this thread was timing.
        wake(self.delivery, state);
    }

    /// The next thing to send, or how long to wait before asking again.
    fn next_request(
        &self,
        state: &mut QueueState,
        now: Instant,
    ) -> Result<(NextRequest, AttemptKind), Duration> {
        let last_report = *state.last_report.get_or_insert(now);
        if now - last_report >= REPORT_INTERVAL && !state.backoff.is_failing() {
            state.last_report = Some(now);
            state.flushes.request_report();
            state.has_backlog |= self.delivery.spool.is_some();
            self.delivery.update_flushes(state);
        }
        if !state.has_something_to_send() {
            return Err(IDLE_TIMEOUT);
        }
        let kind = state.backoff.begin_attempt(now, state.flushes.latest_start())?;
        // A report may not take every attempt from the data while requests fail.
        let data_first = kind != AttemptKind::Normal && state.queue.ready().next().is_some();
        let request = if state.is_report_wanted() && !data_first {
            state.is_reporting = true;
            NextRequest::ClientReport(state.flushes.last_request())
        } else if let Some(ready) = state.queue.pop_ready() {
            state.in_flight.push(ready.envelope.clone());
            NextRequest::Send(ready)
        } else {
            state.has_backlog = false;
            state.replays += 1;
            NextRequest::Replay
        };
        Ok((request, kind))
    }

    fn attempt(&self, envelope: &CompressedEnvelope) -> Attempt {
        let is_blocked =
            |item: &&CompressedItem| self.delivery.limits().blocks_item(&item.quantities);
        let (main, others) = envelope.items.split_at(1);
        if main.iter().any(|item| is_blocked(&item)) {
            return Attempt { result: None, offered: Vec::new(), withheld: envelope.quantities() };
        }
        let (withheld, others): (Vec<_>, Vec<_>) = others.iter().partition(is_blocked);
        let offered: Vec<_> = main.iter().chain(others).collect();
        let result = self.delivery.post(&offered, &self.connections);
        // Envelopes take turns, so in a long queue none may run out of retries for an hour.
        if let SendResult::Failed { error, may_retry: true, .. } = &result
            && self.delivery.lock().backoff.has_outlasted(self.delivery.settings.max_retries)
        {
            let fate = match self.delivery.spool {
                Some(_) => "is kept in the spool while that has room",
                None => "is dropped if this lasts",
            };
            self.delivery
                .diagnostics
                .warn(Warning::Unreachable, format_args!("data is waiting, and {fate}: {error}"));
        }
        Attempt { result: Some(result), offered: total(offered), withheld: total(withheld) }
    }

    /// Takes the lock, and notes whether the server could be reached.
    fn lock_after(&self, result: Option<&SendResult>, kind: AttemptKind) -> Locked<'a> {
        let mut state = self.delivery.lock();
        match result {
            Some(result) if result.may_retry() => state.backoff.fail(kind, Instant::now()),
            Some(_) => state.backoff.succeed(),
            None => {}
        }
        state
    }

    /// Counts an envelope's last attempt, and says whether a flush can still succeed.
    fn conclude(&self, attempt: &Attempt, kind: AttemptKind) -> (Locked<'a>, bool) {
        self.delivery.diagnostics.debug_drop(Reason::RateLimitBackoff, &attempt.withheld);
        if let Some(SendResult::Failed { error, reason, .. }) = &attempt.result {
            self.delivery.diagnostics.debug_drop(*reason, &attempt.offered);
            let warning = match (error.kind(), reason) {
                (VerifyErrorKind::KeyRefused, _) => Warning::KeyRefused,
                (_, Reason::SendError) => Warning::Rejected,
                _ => Warning::Unreachable,
            };
            self.delivery.diagnostics.warn(warning, format_args!("dropping data: {error}"));
        }
        let state = self.lock_after(attempt.result.as_ref(), kind);
        self.delivery.outcomes().discard(Reason::RateLimitBackoff, &attempt.withheld);
        let Some(result) = &attempt.result else {
            return (state, is_harmless(Reason::RateLimitBackoff, &attempt.withheld));
        };
        result.count(&attempt.offered, self.delivery.outcomes());
        let is_success = match result {
            SendResult::Accepted => true,
            SendResult::Limited(_) => is_harmless(Reason::RateLimitBackoff, &attempt.offered),
            SendResult::Failed { .. } => false,
        };
        (state, is_success)
    }

    fn send(&self, mut ready: QueuedEnvelope, kind: AttemptKind) -> Locked<'a> {
        let attempt = self.attempt(&ready.envelope);
        let max_retries = self.delivery.settings.max_retries;
        let is_free = kind == AttemptKind::Early && max_retries > 0;
        if attempt.may_retry() && (is_free || ready.retries < max_retries) {
            ready.retries += u32::from(!is_free);
            let mut state = self.lock_after(attempt.result.as_ref(), kind);
            state.end_flight(&ready.envelope);
            // It goes to the back, so that an envelope that always fails holds up no other.
            state.queue.put_back(ready);
            return self.give_up_waiting(state);
        }
        let (mut state, is_success) =
            if attempt.may_retry() && self.delivery.leave_in_spool(&ready.envelope) {
                let mut state = self.lock_after(attempt.result.as_ref(), kind);
                state.has_backlog = true;
                (self.give_up_waiting(state), true)
            } else {
                self.delivery.spool.iter().for_each(|spool| spool.remove(&ready.envelope));
                self.conclude(&attempt, kind)
            };
        state.end_flight(&ready.envelope);
        state.settle(&ready.reservation, is_success);
        state
    }

    /// After a failure, gives up envelopes that have waited too long. For a shutdown during an
    /// outage that is all of them, if the spool takes them.
    fn give_up_waiting(&self, mut state: Locked<'a>) -> Locked<'a> {
        let is_leaving = self.delivery.spool.is_some()
            && state.flushes.is_shutting_down()
            && state.backoff.is_outage();
        let patience = if is_leaving { Duration::ZERO } else { LONGEST_WAIT };
        let Some(cutoff) = Instant::now().checked_sub(patience) else { return state };
        while let Some(old) = state.queue.pop_older_than(cutoff) {
            drop(state);
            let is_spooled = self.delivery.leave_in_spool(&old.envelope);
            state = self.delivery.lock();
            if is_spooled {
                state.has_backlog = true;
            } else if is_leaving {
                state.queue.put_back(old);
                break;
            } else {
                self.delivery.outcomes().discard(Reason::NetworkError, &old.reservation.quantities);
            }
            state.settle(&old.reservation, is_spooled);
        }
        state
    }

    /// Sends one file of the spool. It stays there until the server answers, or it is too old, or
    /// it keeps failing while other requests succeed.
    fn replay(&self, kind: AttemptKind, compressor: &mut EnvelopeCompressor) -> Locked<'a> {
        let outcomes = self.delivery.outcomes();
        let mut state = if let Some(spool) = &self.delivery.spool
            && let Some((envelope, lock)) =
                spool.take_next(kind != AttemptKind::Normal, compressor, outcomes)
        {
            let mut state = self.delivery.lock();
            state.has_backlog = true;
            wake(self.delivery, state);
            self.delivery.diagnostics.debug("sending an envelope from the spool");
            let attempt = self.attempt(&envelope);
            // A normal attempt follows a success, so this failure may be the file's own fault.
            if attempt.may_retry() && (kind != AttemptKind::Normal || spool.may_retry(&envelope)) {
                drop(lock);
                spool.release(&envelope, outcomes);
                let mut state = self.lock_after(attempt.result.as_ref(), kind);
                state.has_backlog = true;
                state
            } else {
                spool.remove(&envelope);
                drop(lock);
                let (mut state, is_success) = self.conclude(&attempt, kind);
                if !is_success {
                    state.flushes.lose_from_spool();
                }
                state
            }
        } else {
            self.delivery.lock()
        };
        state.replays -= 1;
        if state.is_spool_drained() {
            state.flushes.renew_reports();
        }
        state
    }

    /// Counts that do not get through are kept for the next report.
    fn report(
        &self,
        request: u64,
        kind: AttemptKind,
        compressor: &mut EnvelopeCompressor,
    ) -> Locked<'a> {
        let outcomes = self.delivery.outcomes();
        let report = outcomes.report();
        let envelope = report.envelope().and_then(|it| compressor.compress(it));
        let result = envelope.and_then(|envelope| self.attempt(&envelope).result);
        if let Some(SendResult::Accepted) = result {
            outcomes.mark_reported(&report);
        }
        let mut state = self.lock_after(result.as_ref(), kind);
        state.is_reporting = false;
        state.last_report = Some(Instant::now());
        if !result.is_some_and(|result| result.may_retry()) || state.backoff.is_outage() {
            state.flushes.answer_report(request);
        }
        state
    }
}
