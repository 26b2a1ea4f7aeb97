//! Turns a project's jobs into compressed envelopes, and writes envelopes to the spool.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::compressed::EnvelopeCompressor;
use super::delivery::Delivery;
use super::job::{Encoded, Job, Priority, is_harmless};
use super::pool::{self, BULK_DELAY, Worker};
use super::queue::{QueuedEnvelope, Reservation};
use super::queue_state::{Locked, QueueState};
use super::sender;
use super::task_limits::Role;
use crate::protocol::outcome::Reason;
use crate::sys::thread::shielded;

/// After the spool could not be written, nothing is moved there for this long.
const PAUSE_AFTER_FAILED_SAVE: Duration = Duration::from_secs(1);

/// Unlocks the queue, and sees to it that its jobs are encoded.
pub(super) fn wake(delivery: &Arc<Delivery>, mut state: Locked<'_>, may_wait: bool) {
    let is_scheduled = may_wait && state.due[Role::Encoder as usize].is_some();
    let has_changed = !is_scheduled && has_work(&state) && {
        let due = Instant::now() + if may_wait { BULK_DELAY } else { Duration::ZERO };
        pool::schedule(delivery, &mut state, Role::Encoder, due, run)
    };
    drop(state);
    pool::wake(has_changed);
}

fn has_work(state: &QueueState) -> bool {
    state.queue.has_jobs() || state.wants_saving
}

/// Takes one step: it encodes a job, or writes to the spool.
fn run(delivery: &Arc<Delivery>, worker: &mut Worker) {
    let mut state = delivery.lock();
    (state.due[Role::Encoder as usize], state.is_encoding) = (None, true);
    let mut encoder = Encoder { delivery, compressor: &mut worker.compressor };
    let mut state = encoder.step(state);
    state.is_encoding = false;
    let has_more = has_work(&state)
        || encoder.surplus_limit(&state).is_some_and(|limit| state.queue.has_surplus(limit));
    if has_more {
        pool::schedule(delivery, &mut state, Role::Encoder, Instant::now(), run);
    }
    sender::schedule(delivery, &mut state, !has_more);
    let has_overflowed = state.has_overflowed;
    drop(state);
    delivery.diagnostics.warn_if_overflowed(has_overflowed);
}

struct Encoder<'a> {
    delivery: &'a Delivery,
    compressor: &'a mut EnvelopeCompressor,
}

impl<'a> Encoder<'a> {
    fn step(&mut self, mut state: Locked<'a>) -> Locked<'a> {
        if let Some((reservation, job)) = state.queue.pop_job(Priority::Urgent) {
            drop(state);
            self.encode(reservation, job, true)
        } else if std::mem::take(&mut state.wants_saving) {
            // This starts from the back, as the senders may yet deliver those at the front.
            let ready = state.queue.ready().rev().map(|queued| &queued.envelope);
            let envelopes: Vec<_> = state.in_flight.iter().chain(ready).cloned().collect();
            drop(state);
            let failures = envelopes.into_iter().filter(|it| !self.delivery.save(it));
            self.lock_after_saving(failures.count() == 0)
        } else if let Some(limit) = self.surplus_limit(&state)
            && let Some(queued) = state.queue.pop_surplus(limit)
        {
            drop(state);
            self.move_to_spool(queued)
        } else if let Some((reservation, job)) = state.queue.pop_job(Priority::Bulk) {
            let is_shutting_down = state.flushes.is_shutting_down();
            drop(state);
            self.encode(reservation, job, is_shutting_down)
        } else {
            state
        }
    }

    /// The size of the queue above which envelopes move to the spool, if they can just now.
    fn surplus_limit(&self, state: &QueueState) -> Option<usize> {
        let may_save = self.delivery.spool.is_some()
            && state.last_failed_save.is_none_or(|at| at.elapsed() > PAUSE_AFTER_FAILED_SAVE);
        may_save.then_some(self.delivery.settings.max_queue_bytes / 2)
    }

    fn encode(
        &mut self,
        reservation: Reservation,
        job: Box<dyn Job>,
        must_save: bool,
    ) -> Locked<'a> {
        let (delivery, quantities) = (self.delivery, &reservation.quantities);
        let encoded = if delivery.limits().blocks_item(quantities) {
            shielded(|| drop(job));
            Err(Reason::RateLimitBackoff)
        } else {
            let run = || {
                let Encoded { envelope, dropped } = job.encode();
                (envelope.and_then(|envelope| self.compressor.compress(envelope)), dropped)
            };
            shielded(run).ok_or(Reason::InternalSdkError)
        };
        let is_success = encoded.as_ref().err().is_none_or(|&why| is_harmless(why, quantities));
        let (envelope, dropped) = encoded.unwrap_or_else(|reason| {
            (None, quantities.iter().map(|&(category, count)| (reason, category, count)).collect())
        });
        for &(reason, category, quantity) in &dropped {
            delivery.diagnostics.debug_drop(reason, &[(category, quantity)]);
        }
        let must_save = delivery.spool.is_some() && must_save;
        let is_saved = envelope.as_ref().filter(|_| must_save).map(|it| delivery.save(it));

        let mut state = self.lock_after_saving(is_saved != Some(false));
        for (reason, category, quantity) in dropped {
            delivery.outcomes().discard(reason, &[(category, quantity)]);
        }
        let Some(envelope) = envelope else {
            state.settle(&reservation, is_success);
            return state;
        };
        state.queue.release(&reservation);
        let queued = QueuedEnvelope::new(reservation.number, Arc::new(envelope));
        self.enqueue(state, queued, is_saved == Some(true))
    }

    /// An envelope can be larger than its job was, so it has to find room anew.
    fn enqueue(
        &self,
        mut state: Locked<'a>,
        mut new: QueuedEnvelope,
        is_saved: bool,
    ) -> Locked<'a> {
        let (delivery, mut evicted) = (self.delivery, Vec::new());
        let limit = delivery.settings.max_queue_bytes;
        if !is_saved
            && !state.queue.has_room(&new.reservation, limit)
            && let Some(envelope) = Arc::get_mut(&mut new.envelope)
        {
            delivery.outcomes().discard(Reason::QueueOverflow, &envelope.remove_attachments());
            new = QueuedEnvelope::new(new.reservation.number, new.envelope);
        }
        if state.queue.admit(&new.reservation, limit, &mut evicted) {
            state.queue.push_ready(new);
        } else if is_saved {
            // It has left the queue, so until it is released a flush waits for it as for a replay.
            state.flushes.settle(new.reservation.number, true);
            state.replays += 1;
            drop(state);
            delivery.leave_in_spool(&new.envelope);
            state = delivery.lock();
            state.has_backlog = true;
            state.replays -= 1;
        } else {
            evicted.push((new.reservation, None));
        }
        if evicted.is_empty() {
            return state;
        }
        delivery.count_evicted(&mut state, &evicted);
        drop(state);
        shielded(|| drop(evicted));
        delivery.lock()
    }

    fn move_to_spool(&self, queued: QueuedEnvelope) -> Locked<'a> {
        self.delivery.note_full_queue(&queued.reservation.quantities);
        let is_moved = self.delivery.leave_in_spool(&queued.envelope);
        let mut state = self.lock_after_saving(is_moved);
        if is_moved {
            state.has_backlog = true;
            state.settle(&queued.reservation, true);
        } else {
            state.queue.put_back(queued);
        }
        state
    }

    fn lock_after_saving(&self, is_success: bool) -> Locked<'a> {
        let mut state = self.delivery.lock();
        if !is_success {
            state.last_failed_save = Some(Instant::now());
        }
        state
    }
}
