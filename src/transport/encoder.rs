//! Turns a project's jobs into compressed envelopes, and writes envelopes to the spool.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::compressed::{CompressedEnvelope, EnvelopeCompressor};
use super::delivery::{Delivery, IDLE_TIMEOUT};
use super::job::{Encoded, Job, Priority, is_harmless};
use super::queue::{QueuedEnvelope, Reservation};
use super::queue_state::{EncoderStatus, Locked, QueueState, wait};
use super::sender;
use crate::protocol::outcome::Reason;
use crate::sys::thread::shielded;

/// Under steady load the thread wakes itself this often, and no logging call has to.
const POLL_INTERVAL: Duration = Duration::from_millis(5);
/// How long encoded transactions and batches may wait for more of their kind.
const BULK_RUN: Duration = Duration::from_millis(1);
/// After the spool could not be written, nothing is moved there for this long.
const PAUSE_AFTER_FAILED_SAVE: Duration = Duration::from_secs(1);

enum Step {
    Encode(Reservation, Box<dyn Job>),
    /// Copy these to the spool, and go on sending them.
    Save(Vec<Arc<CompressedEnvelope>>),
    /// Move this to the spool, to make room.
    MoveToSpool(QueuedEnvelope),
}

/// Unlocks the queue, and wakes or starts the encoder if it has work that it would not find in time.
pub(super) fn wake(delivery: &Arc<Delivery>, mut state: Locked<'_>, cannot_wait: bool) {
    let (was, has_work) = (state.encoder, state.queue.has_jobs() || state.wants_saving);
    if !has_work || was == EncoderStatus::Working || was == EncoderStatus::Polling && !cannot_wait {
        return;
    }
    state.encoder = EncoderStatus::Working;
    drop(state);
    if was != EncoderStatus::Stopped {
        return delivery.local.get().wake_encoder.notify_one();
    }
    let owned = delivery.clone();
    let run = move || Encoder { delivery: &owned, compressor: &mut Default::default() }.run();
    if !delivery.spawn("sentry-encoder", run) {
        delivery.lock().encoder = EncoderStatus::Stopped;
    }
}

struct Encoder<'a> {
    delivery: &'a Arc<Delivery>,
    compressor: &'a mut EnvelopeCompressor,
}

impl<'a> Encoder<'a> {
    fn run(&mut self) {
        let mut bulk_run = None::<Instant>;
        let mut state = self.delivery.lock();
        // Other processes may have left something in the spool since the last look.
        state.has_backlog |= self.delivery.spool.is_some();
        loop {
            let Some(step) = self.next_step(&mut state) else {
                match self.wait_for_work(state) {
                    Some(woken) => state = woken,
                    None => return,
                }
                continue;
            };
            let is_shutting_down = state.flushes.is_shutting_down();
            // Waking a sender costs as much as encoding, so quick bulk jobs share a wake-up.
            let is_bulk = matches!(&step, Step::Encode(it, _) if it.priority == Priority::Bulk);
            if is_bulk
                && state.senders > 0
                && bulk_run.is_some_and(|start| start.elapsed() < BULK_RUN)
            {
                drop(state);
            } else {
                bulk_run = is_bulk.then(Instant::now);
                sender::wake(self.delivery, state);
            }
            state = match step {
                Step::Encode(reservation, job) => {
                    self.encode(reservation, job, is_shutting_down || !is_bulk)
                }
                Step::Save(envelopes) => {
                    let failures = envelopes.into_iter().filter(|it| !self.delivery.save(it));
                    self.lock_after_saving(failures.count() == 0)
                }
                Step::MoveToSpool(queued) => self.move_to_spool(queued),
            };
        }
    }

    fn next_step(&self, state: &mut QueueState) -> Option<Step> {
        if let Some((reservation, job)) = state.queue.pop_job(Priority::Urgent) {
            return Some(Step::Encode(reservation, job));
        }
        if std::mem::take(&mut state.wants_saving) {
            // This starts from the back, as the senders may yet deliver those at the front.
            let ready = state.queue.ready().rev().map(|queued| &queued.envelope);
            return Some(Step::Save(state.in_flight.iter().chain(ready).cloned().collect()));
        }
        if self.delivery.spool.is_some()
            && state.last_failed_save.is_none_or(|at| at.elapsed() > PAUSE_AFTER_FAILED_SAVE)
            && let Some(queued) =
                state.queue.pop_surplus(self.delivery.settings.max_queue_bytes / 2)
        {
            return Some(Step::MoveToSpool(queued));
        }
        state.queue.pop_job(Priority::Bulk).map(|(reservation, job)| Step::Encode(reservation, job))
    }

    /// Waits for work. `None` means that none came, and the thread must end.
    fn wait_for_work(&self, mut state: Locked<'a>) -> Option<Locked<'a>> {
        let has_overflowed = state.has_overflowed;
        state.encoder = EncoderStatus::Polling;
        sender::wake(self.delivery, state);
        self.delivery.diagnostics.warn_if_overflowed(has_overflowed);
        state = self.delivery.lock();
        for (stage, timeout) in
            [(EncoderStatus::Polling, POLL_INTERVAL), (EncoderStatus::Waiting, IDLE_TIMEOUT)]
        {
            if state.encoder != EncoderStatus::Working {
                state.encoder = stage;
                state = wait(&self.delivery.local.get().wake_encoder, state, timeout);
            }
            if state.encoder == EncoderStatus::Working || state.queue.has_jobs() {
                state.encoder = EncoderStatus::Working;
                return Some(state);
            }
        }
        state.encoder = EncoderStatus::Stopped;
        state.queue.shrink();
        None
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
        self.delivery.note_full_queue();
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
