//! One project's data in memory, bounded in bytes. It does no I/O and runs no job's code.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::compressed::{CompressedEnvelope, SpoolStatus};
use super::job::Job;
use super::job::Priority::{self, Bulk, Urgent};
use super::outcomes::CategoryCounts;
use crate::protocol::outcome::{Category, Quantities};

/// Each entry is charged this on top of its data, for its place in a list and its allocations.
const OVERHEAD: usize = 384;
/// An empty list keeps room for this many entries, so that steady load does not make it grow anew.
const KEPT_CAPACITY: usize = 64;
/// Without this a long queue for a dead server would keep its memory and thread for weeks.
pub(super) const LONGEST_WAIT: Duration = Duration::from_secs(60 * 60);

/// These describe a changing state, so each project sends them one at a time and in order.
const ORDERED: [Category; 2] = [Category::Monitor, Category::Session];

/// An entry's share of the queue, which it keeps while it is being encoded or sent.
pub(super) struct Reservation {
    /// Submissions are numbered, so that a flush knows which came before it.
    pub(super) number: u64,
    pub(super) priority: Priority,
    pub(super) quantities: Quantities,
    bytes: usize,
    /// The index in [`ORDERED`] of the envelopes that wait until this one is released.
    sequence: Option<usize>,
}

impl Reservation {
    pub(super) fn new(number: u64, quantities: Quantities, size: usize) -> Self {
        let priority = Priority::of(&quantities);
        Self { number, priority, quantities, bytes: size.saturating_add(OVERHEAD), sequence: None }
    }
}

/// An envelope that is ready to send.
pub(super) struct QueuedEnvelope {
    pub(super) reservation: Reservation,
    pub(super) envelope: Arc<CompressedEnvelope>,
    pub(super) retries: u32,
    pub(super) since: Instant,
}

impl QueuedEnvelope {
    pub(super) fn new(number: u64, envelope: Arc<CompressedEnvelope>) -> Self {
        let reservation = Reservation::new(number, envelope.quantities(), envelope.size());
        Self { reservation, envelope, retries: 0, since: Instant::now() }
    }
}

/// An entry that was pushed out. The caller must unlock the queue before it drops the job.
pub(super) type Evicted = (Reservation, Option<Box<dyn Job>>);

#[derive(Default)]
pub(super) struct Queue {
    /// While an envelope of an [`ORDERED`] category is ready or in flight, later ones wait here.
    sequences: [Option<VecDeque<QueuedEnvelope>>; ORDERED.len()],
    // These are indexed by priority.
    jobs: [VecDeque<(Reservation, Box<dyn Job>)>; 2],
    ready: [VecDeque<QueuedEnvelope>; 2],
    bytes: [usize; 2],
    pub(super) len: usize,
    pub(super) counts: CategoryCounts,
}

impl Queue {
    pub(super) fn has_room(&self, reservation: &Reservation, limit: usize) -> bool {
        let competing =
            if reservation.priority == Urgent { self.bytes[Urgent as usize] } else { self.bytes() };
        competing.saturating_add(reservation.bytes) <= limit
    }

    /// Gives the entry its room if it may have it. What had to go for that is added to `evicted`.
    pub(super) fn admit(
        &mut self,
        reservation: &Reservation,
        limit: usize,
        evicted: &mut Vec<Evicted>,
    ) -> bool {
        if !self.has_room(reservation, limit) {
            return false;
        }
        // Bulk data in flight cannot be evicted, and must not cost an error its place.
        while self.bytes() + reservation.bytes > limit
            && let Some(entry) = self.pop_evictable()
        {
            self.release(&entry.0);
            evicted.push(entry);
        }
        self.bytes[reservation.priority as usize] += reservation.bytes;
        self.len += 1;
        for &(category, quantity) in &reservation.quantities {
            self.counts[category as usize] += quantity;
        }
        true
    }

    fn pop_evictable(&mut self) -> Option<Evicted> {
        if let Some((reservation, job)) = self.jobs[Bulk as usize].pop_back() {
            return Some((reservation, Some(job)));
        }
        let ready = &mut self.ready[Bulk as usize];
        // One that is on disk, or being written, leaves through the spool instead.
        let spool_status =
            Arc::get_mut(&mut ready.front_mut()?.envelope)?.spool_status.get_mut().ok()?;
        matches!(spool_status, SpoolStatus::Unsaved)
            .then(|| ready.pop_front())?
            .map(|ready| (ready.reservation, None))
    }

    pub(super) fn release(&mut self, reservation: &Reservation) {
        self.bytes[reservation.priority as usize] -= reservation.bytes;
        self.len -= 1;
        for &(category, quantity) in &reservation.quantities {
            self.counts[category as usize] -= quantity;
        }
        if let Some(index) = reservation.sequence {
            match self.sequences[index].as_mut().and_then(VecDeque::pop_front) {
                Some(next) => self.put_back(next),
                None => self.sequences[index] = None,
            }
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes.iter().sum()
    }

    pub(super) fn push_job(&mut self, reservation: Reservation, job: Box<dyn Job>) {
        self.jobs[reservation.priority as usize].push_back((reservation, job));
    }

    pub(super) fn pop_job(&mut self, priority: Priority) -> Option<(Reservation, Box<dyn Job>)> {
        self.jobs[priority as usize].pop_front()
    }

    pub(super) fn has_jobs(&self) -> bool {
        self.jobs.iter().any(|jobs| !jobs.is_empty())
    }

    pub(super) fn push_ready(&mut self, mut ready: QueuedEnvelope) {
        let holds =
            |wanted| ready.reservation.quantities.iter().any(|&(category, _)| category == wanted);
        ready.reservation.sequence = ORDERED.into_iter().position(holds);
        match ready.reservation.sequence.map(|index| &mut self.sequences[index]) {
            Some(Some(later)) => return later.push_back(ready),
            Some(none) => *none = Some(VecDeque::new()),
            None => {}
        }
        self.put_back(ready);
    }

    /// Returns an envelope that was taken out, behind the others.
    pub(super) fn put_back(&mut self, ready: QueuedEnvelope) {
        self.ready[ready.reservation.priority as usize].push_back(ready);
    }

    pub(super) fn pop_ready(&mut self) -> Option<QueuedEnvelope> {
        self.ready.iter_mut().find_map(VecDeque::pop_front)
    }

    pub(super) fn ready(&self) -> impl DoubleEndedIterator<Item = &QueuedEnvelope> {
        self.ready.iter().flatten()
    }

    /// Takes out an envelope that was encoded before `cutoff`, if one is next to be sent.
    pub(super) fn pop_older_than(&mut self, cutoff: Instant) -> Option<QueuedEnvelope> {
        let is_old = |ready: &QueuedEnvelope| ready.since < cutoff;
        self.ready.iter_mut().find(|list| list.front().is_some_and(is_old))?.pop_front()
    }

    /// The priority of which an envelope should move to disk, as more than `limit` bytes are held.
    fn surplus(&self, limit: usize) -> Option<usize> {
        [(Bulk as usize, self.bytes()), (Urgent as usize, self.bytes[Urgent as usize])]
            .into_iter()
            .find(|&(priority, bytes)| bytes > limit && !self.ready[priority].is_empty())
            .map(|(priority, _)| priority)
    }

    pub(super) fn has_surplus(&self, limit: usize) -> bool {
        self.surplus(limit).is_some()
    }

    pub(super) fn pop_surplus(&mut self, limit: usize) -> Option<QueuedEnvelope> {
        self.surplus(limit).and_then(|priority| self.ready[priority].pop_front())
    }

    /// Gives back the room that a burst made the lists grow to.
    pub(super) fn shrink(&mut self) {
        if self.len == 0 {
            self.jobs.iter_mut().for_each(|jobs| jobs.shrink_to(KEPT_CAPACITY));
            self.ready.iter_mut().for_each(|ready| ready.shrink_to(KEPT_CAPACITY));
        }
    }
}
