//! What waits for a destination before it enters the send queue. Routes with the same DSNs share it.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::batches::{Batch, BatchEntry, BatchKey};
use super::delay_queue::{DelayQueue, Delayed};
use super::destination::Destination;
use super::quota::Window;
use super::sessions::SessionPipeline;
use crate::protocol::{Quantities, SpanId};
use crate::sys::fork::PerProcess;

pub(crate) struct Buffers {
    pub(crate) destination: Arc<Destination>,
    batches: Arc<DelayQueue<BatchKey, Batch>>,
    /// By the ids of their root spans.
    pub(crate) held: Arc<DelayQueue<SpanId, HeldTransaction>>,
    pub(crate) sessions: SessionPipeline,
    pub(crate) event_budget: PerProcess<Mutex<Window>>,
    pub(crate) keep_budget: PerProcess<Mutex<Window>>,
}

impl Buffers {
    pub(crate) fn new(destination: Destination) -> Self {
        let destination = Arc::new(destination);
        Self {
            batches: DelayQueue::new(&destination),
            held: DelayQueue::new(&destination),
            sessions: SessionPipeline::new(&destination),
            event_budget: PerProcess::default(),
            keep_budget: PerProcess::default(),
            destination,
        }
    }

    pub(crate) fn add_to_batch(&self, key: BatchKey, entry: impl BatchEntry + 'static) {
        self.batches.update(key, || Batch::new(key.0), |batch| batch.push(Box::new(entry)));
    }

    /// Hands everything to the projects' queues, and ends the sessions if the router `is_closing`.
    pub(crate) fn drain(&self, is_closing: bool) {
        // A held segment may become a streamed span in a batch.
        self.held.drain();
        self.batches.drain();
        self.sessions.drain(is_closing);
    }

    pub(crate) fn quantities(&self) -> Quantities {
        [self.batches.quantities(), self.held.quantities()].concat()
    }
}

/// A finished transaction that waits for its request to end, as middleware may yet report a failure.
pub(crate) struct HeldTransaction {
    pub(crate) size: usize,
    pub(crate) quantities: Quantities,
    pub(crate) send: Box<dyn FnOnce() + Send>,
}

impl Delayed for HeldTransaction {
    const MAX_WAIT: Duration = Duration::from_secs(10);

    fn size(&self) -> usize {
        self.size
    }

    fn quantities(&self) -> Quantities {
        self.quantities.clone()
    }

    fn send(self, _: &Destination) {
        (self.send)();
    }
}
