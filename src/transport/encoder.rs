//! The thread that turns a project's jobs into parcels and writes parcels to the spool.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::job::Priority;
use super::parcel::{Packer, Parcel};
use super::queue::{Ready, Slot};
use super::state::{EncoderIs, LINGER, Locked, State, wait};
use super::stats::described;
use super::{Job, Project};
use crate::protocol::outcome::{Category, Reason};
use crate::sys::thread::shielded;

/// Under steady load the thread wakes itself this often, and no logging call has to.
const NAP: Duration = Duration::from_millis(5);
/// How long encoded transactions and batches may wait for more of their kind.
const BULK_RUN: Duration = Duration::from_millis(1);
/// How long a spool that could not be written is spared the queue's surplus.
const REST_AFTER_FAILED_SAVE: Duration = Duration::from_secs(1);

enum Chore {
    Encode(Slot, Box<dyn Job>),
    /// Copy these to the spool, and go on sending them.
    Save(Vec<Arc<Parcel>>),
    /// Move this to the spool, to make room.
    Spill(Ready),
}

impl Project {
    pub(super) fn run_encoder(&self) {
        let (mut packer, mut bulk_run) = (Packer::default(), None::<Instant>);
        let mut state = self.lock();
        // Other processes may have left something in the spool since the last look.
        state.has_backlog |= self.spool.is_some();
        loop {
            let Some(chore) = self.next_chore(&mut state) else {
                match self.rest(state) {
                    Some(woken) => state = woken,
                    None => return,
                }
                continue;
            };
            let is_shutting_down = state.flushes.is_shutting_down();
            // Waking a sender costs as much as encoding, so quick bulk jobs share a wake-up.
            let is_bulk =
                matches!(&chore, Chore::Encode(slot, _) if slot.priority == Priority::Bulk);
            if is_bulk
                && state.senders > 0
                && bulk_run.is_some_and(|start| start.elapsed() < BULK_RUN)
            {
                drop(state);
            } else {
                bulk_run = is_bulk.then(Instant::now);
                self.call_sender(state);
            }
            state = match chore {
                Chore::Encode(slot, job) => self.encode(slot, job, &mut packer, is_shutting_down),
                Chore::Save(parcels) => {
                    let failures = parcels.iter().filter(|parcel| !self.save(parcel)).count();
                    drop(parcels);
                    self.lock_after_saving(failures == 0)
                }
                Chore::Spill(ready) => self.spill(ready),
            };
        }
    }

    fn next_chore(&self, state: &mut State) -> Option<Chore> {
        if let Some((slot, job)) = state.queue.pop_job(Priority::Urgent) {
            return Some(Chore::Encode(slot, job));
        }
        if std::mem::take(&mut state.wants_saving) {
            // From the back, as the senders may yet deliver those at the front.
            let ready = state.queue.ready().rev().map(|ready| &ready.parcel);
            return Some(Chore::Save(state.in_flight.iter().chain(ready).cloned().collect()));
        }
        if self.spool.is_some()
            && state.last_failed_save.is_none_or(|at| at.elapsed() > REST_AFTER_FAILED_SAVE)
            && let Some(ready) = state.queue.pop_surplus(self.settings().max_queue_bytes / 2)
        {
            return Some(Chore::Spill(ready));
        }
        state.queue.pop_job(Priority::Bulk).map(|(slot, job)| Chore::Encode(slot, job))
    }

    /// Waits for work. `None` means that none came, and the thread must end.
    fn rest<'a>(&'a self, mut state: Locked<'a>) -> Option<Locked<'a>> {
        let has_overflowed = state.has_overflowed;
        state.encoder = EncoderIs::Napping;
        self.call_sender(state);
        self.warn_if_overflowed(has_overflowed);
        state = self.lock();
        for (stage, timeout) in [(EncoderIs::Napping, NAP), (EncoderIs::Asleep, LINGER)] {
            if state.encoder != EncoderIs::Working {
                state.encoder = stage;
                state = wait(&self.shared().wake_encoder, state, timeout);
            }
            if state.encoder == EncoderIs::Working || state.queue.has_jobs() {
                state.encoder = EncoderIs::Working;
                return Some(state);
            }
        }
        state.encoder = EncoderIs::Absent;
        state.queue.shrink();
        None
    }

    pub(super) fn warn_if_overflowed(&self, has_overflowed: bool) {
        if has_overflowed {
            self.warn(
                &self.warnings.queue_full,
                "data was dropped for lack of room in the send queue; `Router::stats` says how \
                 much. If the server is well, sample less or raise `max_queue_bytes`",
            );
        }
    }

    fn encode(
        &self,
        slot: Slot,
        job: Box<dyn Job>,
        packer: &mut Packer,
        is_shutting_down: bool,
    ) -> Locked<'_> {
        let shared = self.shared();
        let encoded = if shared.limits.blocks_item(&slot.quantities) {
            shielded(|| drop(job));
            Err(Reason::RateLimitBackoff)
        } else {
            let encoded = shielded(|| {
                let encoded = job.encode();
                (encoded.envelope.and_then(|envelope| packer.pack(envelope)), encoded.dropped)
            });
            encoded.ok_or(Reason::InternalSdkError)
        };
        let (parcel, dropped) = match encoded {
            Ok(encoded) => encoded,
            Err(reason) => {
                self.debug_drop(reason, &slot.quantities);
                let mut state = self.lock();
                shared.ledger.discard(reason, &slot.quantities);
                state.settle(&slot, is_harmless(reason, slot.priority));
                return state;
            }
        };
        for &(reason, category, quantity) in &dropped {
            self.debug_drop(reason, &[(category, quantity)]);
        }
        let ready = parcel.map(|parcel| Ready {
            slot: Slot::new(slot.number, parcel.quantities(), parcel.size()),
            parcel: Arc::new(parcel),
            retries: 0,
            since: Instant::now(),
        });
        let must_save =
            self.spool.is_some() && (slot.priority == Priority::Urgent || is_shutting_down);
        let is_saved = must_save && ready.as_ref().is_some_and(|ready| self.save(&ready.parcel));

        let mut state = self.lock_after_saving(is_saved || !must_save || ready.is_none());
        for (reason, category, quantity) in dropped {
            shared.ledger.discard(reason, &[(category, quantity)]);
        }
        match ready {
            Some(ready) => {
                state.queue.release(&slot);
                self.enqueue(state, ready, is_saved)
            }
            None => {
                state.settle(&slot, true);
                state
            }
        }
    }

    /// A parcel can be larger than its job was, so it has to find room anew.
    fn enqueue<'a>(
        &'a self,
        mut state: Locked<'a>,
        mut ready: Ready,
        is_saved: bool,
    ) -> Locked<'a> {
        let (limit, mut evicted) = (self.settings().max_queue_bytes, Vec::new());
        if !is_saved
            && !state.queue.has_room(&ready.slot, limit)
            && let Some(parcel) = Arc::get_mut(&mut ready.parcel)
        {
            self.shared().ledger.discard(Reason::QueueOverflow, &parcel.shed_attachments());
            ready.slot = Slot::new(ready.slot.number, parcel.quantities(), parcel.size());
        }
        if state.queue.admit(&ready.slot, limit, &mut evicted) {
            state.queue.push_ready(ready);
        } else if is_saved {
            // It has left the queue, so until it is released a flush waits for it as for a replay.
            state.flushes.settle(ready.slot.number, true);
            state.replays += 1;
            drop(state);
            self.leave_in_spool(&ready.parcel);
            state = self.lock();
            state.has_backlog = true;
            state.replays -= 1;
        } else {
            evicted.push((ready.slot, None));
        }
        if evicted.is_empty() {
            return state;
        }
        self.count_evicted(&mut state, &evicted);
        drop(state);
        shielded(|| drop(evicted));
        self.lock()
    }

    fn spill(&self, ready: Ready) -> Locked<'_> {
        self.note_full_queue();
        let is_moved = self.leave_in_spool(&ready.parcel);
        let mut state = self.lock_after_saving(is_moved);
        if is_moved {
            state.has_backlog = true;
            state.settle(&ready.slot, true);
        } else {
            state.queue.put_back(ready);
        }
        state
    }

    fn lock_after_saving(&self, went_well: bool) -> Locked<'_> {
        let mut state = self.lock();
        if !went_well {
            state.last_failed_save = Some(Instant::now());
        }
        state
    }

    fn save(&self, parcel: &Parcel) -> bool {
        self.spool.as_ref().is_some_and(|spool| spool.save(parcel, &self.shared().ledger))
    }

    /// Hands a parcel over to the spool, which will have it sent later. False if it cannot.
    pub(super) fn leave_in_spool(&self, parcel: &Parcel) -> bool {
        let Some(spool) = self.spool.as_ref().filter(|_| self.save(parcel)) else { return false };
        spool.release(parcel, &self.shared().ledger);
        if self.is_debug() {
            self.debug(format_args!("left {} in the spool", described(&parcel.quantities())));
        }
        true
    }

    pub(super) fn debug_drop(&self, reason: Reason, quantities: &[(Category, u64)]) {
        if self.is_debug() && !quantities.is_empty() {
            self.debug(format_args!("dropped {} ({reason})", described(quantities)));
        }
    }
}

/// Whether a flush can still succeed. Some servers limit traces for good; a lost error is news.
pub(super) fn is_harmless(reason: Reason, priority: Priority) -> bool {
    reason == Reason::RateLimitBackoff && priority == Priority::Bulk
}
