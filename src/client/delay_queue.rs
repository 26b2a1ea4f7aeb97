//! Keeps data back from a project's send queue for a short while: batches that may still grow, and
//! transactions that may still fail.
//!
//! An entry leaves when it is released, when its time is up, when the queue holds too much, or on a
//! flush. It leaves under the lock, so it is sent exactly once and a flush cannot miss it.

use std::collections::{BTreeMap, HashMap};
use std::hash::Hash;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::destination::Destination;
use super::timer;
use crate::protocol::Quantities;
use crate::sys::fork::PerProcess;
use crate::sys::lock;

/// What waits in a [`DelayQueue`]. Its methods run under the queue's lock.
pub(crate) trait Delayed: Send + 'static {
    const MAX_WAIT: Duration;

    fn size(&self) -> usize;

    fn quantities(&self) -> Quantities;

    fn send(self, destination: &Destination);
}

/// Past this, the oldest entries leave early.
const MAX_BYTES: usize = 4 * 1024 * 1024;

/// An entry's deadline, made unique by a serial number.
type Due = (Instant, u64);

pub(crate) struct DelayQueue<K, T> {
    destination: Arc<Destination>,
    waiting: PerProcess<Mutex<Waiting<K, T>>>,
}

struct Waiting<K, T> {
    entries: HashMap<K, (T, Due)>,
    by_deadline: BTreeMap<Due, K>,
    added: u64,
    bytes: usize,
    is_timer_set: bool,
}

impl<K, T> Default for Waiting<K, T> {
    fn default() -> Self {
        Self {
            entries: HashMap::new(),
            by_deadline: BTreeMap::new(),
            added: 0,
            bytes: 0,
            is_timer_set: false,
        }
    }
}

impl<K: Clone + Eq + Hash + Send + 'static, T: Delayed> DelayQueue<K, T> {
    pub(crate) fn new(destination: &Arc<Destination>) -> Arc<Self> {
        Arc::new(Self { destination: destination.clone(), waiting: PerProcess::default() })
    }

    /// Changes the entry under `key`, which `new` makes if need be. `change` says if it is now full.
    pub(crate) fn update(
        self: &Arc<Self>,
        key: K,
        new: impl FnOnce() -> T,
        change: impl FnOnce(&mut T) -> bool,
    ) {
        let waiting = &mut *lock(self.waiting.get());
        let (entry, _) = waiting.entries.entry(key.clone()).or_insert_with(|| {
            let (entry, due) = (new(), (Instant::now() + T::MAX_WAIT, waiting.added));
            waiting.added += 1;
            waiting.bytes += entry.size();
            waiting.by_deadline.insert(due, key.clone());
            (entry, due)
        });
        let (before, is_full) = (entry.size(), change(entry));
        waiting.bytes = waiting.bytes + entry.size() - before;
        if is_full {
            self.send(waiting, &key);
        }
        self.send_oldest_while(waiting, |bytes, _| bytes > MAX_BYTES);
        self.set_timer(waiting);
    }

    pub(crate) fn release(&self, key: &K) {
        self.send(&mut lock(self.waiting.get()), key);
    }

    pub(crate) fn drain(&self) {
        self.send_oldest_while(&mut lock(self.waiting.get()), |_, _| true);
    }

    pub(crate) fn quantities(&self) -> Quantities {
        lock(self.waiting.get())
            .entries
            .values()
            .flat_map(|(entry, _)| entry.quantities())
            .collect()
    }

    fn send(&self, waiting: &mut Waiting<K, T>, key: &K) {
        if let Some((entry, due)) = waiting.entries.remove(key) {
            waiting.by_deadline.remove(&due);
            waiting.bytes -= entry.size();
            entry.send(&self.destination);
        }
    }

    /// `goes` is given the bytes that wait, and the oldest entry's deadline.
    fn send_oldest_while(
        &self,
        waiting: &mut Waiting<K, T>,
        goes: impl Fn(usize, Instant) -> bool,
    ) {
        while let Some((&(deadline, _), key)) = waiting.by_deadline.first_key_value()
            && goes(waiting.bytes, deadline)
        {
            let key = key.clone();
            self.send(waiting, &key);
        }
    }

    /// One alarm serves all entries, as a later one is never due before an earlier one.
    fn set_timer(self: &Arc<Self>, waiting: &mut Waiting<K, T>) {
        let Some((&(deadline, _), _)) = waiting.by_deadline.first_key_value() else { return };
        if !waiting.is_timer_set {
            let queue = self.clone();
            waiting.is_timer_set = timer::schedule(deadline, move || {
                let (waiting, now) = (&mut *lock(queue.waiting.get()), Instant::now());
                queue.send_oldest_while(waiting, |_, deadline| deadline <= now);
                waiting.is_timer_set = false;
                queue.set_timer(waiting);
            });
            // Nothing would come for them, while the project's queue recovers by itself.
            if !waiting.is_timer_set {
                self.send_oldest_while(waiting, |_, _| true);
            }
        }
    }
}
