//! One project's data in memory, bounded in bytes. It does no I/O and runs no job's code.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Job;
use super::job::Priority::{self, Bulk, Urgent};
use super::ledger::Tally;
use super::parcel::Parcel;
use super::spool::OnDisk;
use crate::protocol::outcome::{Category, Quantities};

/// Charged for each entry on top of its data: its place in a list, and its allocations.
const OVERHEAD: usize = 384;
/// Without this a long queue for a dead server would keep its memory and thread for weeks.
pub(super) const LONGEST_WAIT: Duration = Duration::from_secs(60 * 60);

/// These describe a changing state, so each project sends them one at a time and in order.
const ORDERED: [Category; 2] = [Category::Monitor, Category::Session];

/// An entry's share of the queue, which it keeps while it is being encoded or sent.
pub(super) struct Slot {
    /// Counts submissions, so that a flush knows which came before it.
    pub(super) number: u64,
    pub(super) priority: Priority,
    pub(super) quantities: Quantities,
    bytes: usize,
    /// The line that waits for this entry to be settled.
    leads: Option<usize>,
}

impl Slot {
    pub(super) fn new(number: u64, quantities: Quantities, size: usize) -> Self {
        let priority = Priority::of(&quantities);
        Self { number, priority, quantities, bytes: size.saturating_add(OVERHEAD), leads: None }
    }
}

pub(super) struct Ready {
    pub(super) slot: Slot,
    pub(super) parcel: Arc<Parcel>,
    pub(super) retries: u32,
    pub(super) since: Instant,
}

/// What was pushed out. The holder drops the job once it has let go of the lock.
pub(super) type Evicted = (Slot, Option<Box<dyn Job>>);

#[derive(Default)]
pub(super) struct Queue {
    /// For each of [`ORDERED`], while one is ready or on its way: those that come after it.
    lines: [Option<VecDeque<Ready>>; ORDERED.len()],
    // These are indexed by priority.
    jobs: [VecDeque<(Slot, Box<dyn Job>)>; 2],
    ready: [VecDeque<Ready>; 2],
    bytes: [usize; 2],
    pub(super) slots: usize,
    pub(super) tally: Tally,
}

impl Queue {
    pub(super) fn has_room(&self, slot: &Slot, limit: usize) -> bool {
        let rivals =
            if slot.priority == Urgent { self.bytes[Urgent as usize] } else { self.bytes() };
        rivals.saturating_add(slot.bytes) <= limit
    }

    /// Gives `slot` its room if it may have it. What had to go for that is added to `evicted`.
    pub(super) fn admit(&mut self, slot: &Slot, limit: usize, evicted: &mut Vec<Evicted>) -> bool {
        if !self.has_room(slot, limit) {
            return false;
        }
        // Bulk data that is on its way cannot be called back; it must not cost an error its place.
        while self.bytes() + slot.bytes > limit
            && let Some(victim) = self.pop_victim()
        {
            self.release(&victim.0);
            evicted.push(victim);
        }
        self.bytes[slot.priority as usize] += slot.bytes;
        self.slots += 1;
        for &(category, quantity) in &slot.quantities {
            self.tally[category as usize] += quantity;
        }
        true
    }

    fn pop_victim(&mut self) -> Option<Evicted> {
        if let Some((slot, job)) = self.jobs[Bulk as usize].pop_back() {
            return Some((slot, Some(job)));
        }
        let ready = &mut self.ready[Bulk as usize];
        // One that is on disk, or being written, leaves through the spool instead.
        let on_disk = Arc::get_mut(&mut ready.front_mut()?.parcel)?.on_disk.get_mut().ok()?;
        matches!(on_disk, OnDisk::No).then(|| ready.pop_front())?.map(|ready| (ready.slot, None))
    }

    pub(super) fn release(&mut self, slot: &Slot) {
        self.bytes[slot.priority as usize] -= slot.bytes;
        self.slots -= 1;
        for &(category, quantity) in &slot.quantities {
            self.tally[category as usize] -= quantity;
        }
        if let Some(line) = slot.leads {
            match self.lines[line].as_mut().and_then(VecDeque::pop_front) {
                Some(next) => self.put_back(next),
                None => self.lines[line] = None,
            }
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes.iter().sum()
    }

    pub(super) fn push_job(&mut self, slot: Slot, job: Box<dyn Job>) {
        self.jobs[slot.priority as usize].push_back((slot, job));
    }

    pub(super) fn pop_job(&mut self, priority: Priority) -> Option<(Slot, Box<dyn Job>)> {
        self.jobs[priority as usize].pop_front()
    }

    pub(super) fn has_jobs(&self) -> bool {
        self.jobs.iter().any(|jobs| !jobs.is_empty())
    }

    pub(super) fn push_ready(&mut self, mut ready: Ready) {
        let holds = |wanted| ready.slot.quantities.iter().any(|&(category, _)| category == wanted);
        ready.slot.leads = ORDERED.into_iter().position(holds);
        match ready.slot.leads.map(|line| &mut self.lines[line]) {
            Some(Some(line)) => return line.push_back(ready),
            Some(line) => *line = Some(VecDeque::new()),
            None => {}
        }
        self.put_back(ready);
    }

    /// Returns a parcel that was taken out, behind the others.
    pub(super) fn put_back(&mut self, ready: Ready) {
        self.ready[ready.slot.priority as usize].push_back(ready);
    }

    pub(super) fn pop_ready(&mut self) -> Option<Ready> {
        self.ready.iter_mut().find_map(VecDeque::pop_front)
    }

    pub(super) fn ready(&self) -> impl DoubleEndedIterator<Item = &Ready> {
        self.ready.iter().flatten()
    }

    /// Takes out a parcel that was encoded before `cutoff`, if one is next to be sent.
    pub(super) fn pop_older_than(&mut self, cutoff: Instant) -> Option<Ready> {
        let is_old = |ready: &Ready| ready.since < cutoff;
        self.ready.iter_mut().find(|line| line.front().is_some_and(is_old))?.pop_front()
    }

    /// Takes out the parcel to move to disk while more than `limit` bytes are held.
    pub(super) fn pop_surplus(&mut self, limit: usize) -> Option<Ready> {
        [(Bulk, self.bytes()), (Urgent, self.bytes[Urgent as usize])]
            .into_iter()
            .filter(|&(_, bytes)| bytes > limit)
            .find_map(|(priority, _)| self.ready[priority as usize].pop_front())
    }

    /// Gives back the room that a burst made the lists grow to.
    pub(super) fn shrink(&mut self) {
        if self.slots == 0 {
            *self = Self::default();
        }
    }
}
