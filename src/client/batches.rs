//! Gathers logs, metrics and streamed spans into buckets, one envelope each.
//!
//! A bucket leaves when it is full, when its own deadline comes, or on a flush. It leaves whole and
//! under the lock, so it is sent exactly once, and a flush cannot miss one that is on its way out.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::destination::Destination;
use super::timer;
use crate::context::store::Realm;
use crate::protocol::batch::BatchKind;
use crate::protocol::envelope::Envelope;
use crate::protocol::ids::TraceId;
use crate::protocol::outcome::{Quantities, Reason};
use crate::sys::lock;
use crate::transport::{Encoded, Job};

const MAX_WAIT: Duration = Duration::from_secs(5);
const MAX_BUCKET_BYTES: usize = 512 * 1024;
/// Past this, the oldest buckets leave early.
const MAX_TOTAL_BYTES: usize = 4 * 1024 * 1024;

/// One log, metric or span, as it was captured.
pub(super) trait Entry: Send {
    fn size(&self) -> usize;

    /// Runs the hooks and writes the JSON.
    fn encode(self: Box<Self>) -> Result<Vec<u8>, Reason>;

    /// The envelope's `trace` header, for a bucket that this entry opens.
    fn trace_header(&self) -> Option<Vec<u8>> {
        None
    }
}

/// Spans have a bucket per trace, and per route if it is isolated.
pub(super) type Key = (BatchKind, Option<(TraceId, Realm)>);

struct Bucket {
    kind: BatchKind,
    entries: Vec<Box<dyn Entry>>,
    bytes: usize,
    /// Its deadline, made unique by a serial number.
    due: (Instant, u64),
}

#[derive(Default)]
pub(super) struct Batches(Mutex<State>);

#[derive(Default)]
struct State {
    buckets: HashMap<Key, Bucket>,
    by_deadline: BTreeMap<(Instant, u64), Key>,
    opened: u64,
    bytes: usize,
    is_timer_set: bool,
}

impl Batches {
    pub(super) fn add(destination: &Arc<Destination>, key: Key, entry: Box<dyn Entry>) {
        let (kind, size) = (key.0, entry.size());
        let mut guard = lock(&destination.batches.get().0);
        let state = &mut *guard;
        let bucket = state.buckets.entry(key).or_insert_with(|| {
            state.opened += 1;
            let due = (Instant::now() + MAX_WAIT, state.opened);
            state.by_deadline.insert(due, key);
            Bucket { kind, entries: Vec::new(), bytes: 0, due }
        });
        bucket.entries.push(entry);
        bucket.bytes += size;
        state.bytes += size;
        let max_entries = if kind == BatchKind::Span { 1000 } else { 100 };
        if bucket.entries.len() >= max_entries || bucket.bytes >= MAX_BUCKET_BYTES {
            state.send(key, destination);
        }
        state.send_oldest_while(destination, |state, _| state.bytes > MAX_TOTAL_BYTES);
        state.set_timer(destination);
    }

    pub(super) fn drain(&self, destination: &Destination) {
        lock(&self.0).send_oldest_while(destination, |_, _| true);
    }

    pub(super) fn quantities(&self) -> Quantities {
        lock(&self.0).buckets.values().flat_map(Job::quantities).collect()
    }
}

impl State {
    fn send(&mut self, key: Key, destination: &Destination) {
        if let Some(bucket) = self.buckets.remove(&key) {
            self.by_deadline.remove(&bucket.due);
            self.bytes -= bucket.bytes;
            destination.submit(Box::new(bucket));
        }
    }

    fn send_oldest_while(
        &mut self,
        destination: &Destination,
        goes: impl Fn(&Self, Instant) -> bool,
    ) {
        while let Some((&(deadline, _), &key)) = self.by_deadline.first_key_value()
            && goes(self, deadline)
        {
            self.send(key, destination);
        }
    }

    /// One alarm serves all buckets, as a later bucket is never due before an earlier one.
    fn set_timer(&mut self, destination: &Arc<Destination>) {
        if self.is_timer_set {
            return;
        }
        let Some((&(deadline, _), _)) = self.by_deadline.first_key_value() else { return };
        self.is_timer_set = true;
        let destination = destination.clone();
        timer::schedule(deadline, move || {
            let (mut state, now) = (lock(&destination.batches.get().0), Instant::now());
            state.send_oldest_while(&destination, |_, deadline| deadline <= now);
            state.is_timer_set = false;
            state.set_timer(&destination);
        });
    }
}

impl Job for Bucket {
    fn quantities(&self) -> Quantities {
        self.kind.quantities(self.entries.len(), self.bytes)
    }

    fn size(&self) -> usize {
        self.bytes
    }

    fn encode(self: Box<Self>) -> Encoded {
        let trace = self.entries.first().and_then(|entry| entry.trace_header());
        let (mut written, mut dropped) = (Vec::new(), Vec::new());
        for entry in self.entries {
            let lost = self.kind.quantities(1, entry.size());
            match entry.encode() {
                Ok(json) => written.push(json),
                Err(reason) => {
                    dropped.extend(lost.into_iter().map(|(what, count)| (reason, what, count)))
                }
            }
        }
        let envelope =
            (!written.is_empty()).then(|| Envelope { trace, ..self.kind.to_item(&written).into() });
        Encoded { envelope, dropped }
    }
}
