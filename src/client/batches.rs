//! Gathers logs, metrics and streamed spans into batches, one envelope each. A batch is sent when it
//! is full, or after five seconds.

use std::sync::Arc;
use std::time::Duration;

use super::delay_queue::Delayed;
use super::destination::Destination;
use crate::context::IsolationGroup;
use crate::protocol::{BatchKind, Envelope, Quantities, Reason, TraceId};
use crate::transport::{Encoded, Job};

const MAX_BATCH_BYTES: usize = 512 * 1024;

/// One log, metric or span, as it was captured.
pub(crate) trait BatchEntry: Send {
    fn size(&self) -> usize;

    /// The size of what it may share with other entries, less what `charged` has had already.
    fn shared_size(&self, charged: &mut Charged) -> usize;

    /// Runs the hooks and writes the JSON.
    fn encode(self: Box<Self>) -> Result<Vec<u8>, Reason>;

    /// The envelope's `trace` header, for a batch that this entry opens.
    fn trace_header(&self) -> Option<Vec<u8>> {
        None
    }
}

/// The addresses of the shared values that a batch, or a single job, has been charged for.
#[derive(Default)]
pub(crate) struct Charged(Vec<usize>);

impl Charged {
    pub(crate) fn once<T>(
        &mut self,
        shared: Option<&Arc<T>>,
        size: impl FnOnce(&T) -> usize,
    ) -> usize {
        // Only the latest are looked at, which at worst charges for one twice.
        let is_new = |shared: &&Arc<T>| {
            !self.0.iter().rev().take(32).any(|it| *it == Arc::as_ptr(shared).addr())
        };
        let Some(shared) = shared.filter(is_new) else { return 0 };
        self.0.push(Arc::as_ptr(shared).addr());
        size(shared)
    }
}

/// Spans have a batch per trace, and per route if it is isolated.
pub(crate) type BatchKey = (BatchKind, Option<(TraceId, IsolationGroup)>);

pub(crate) struct Batch {
    kind: BatchKind,
    entries: Vec<Box<dyn BatchEntry>>,
    bytes: usize,
    shared_bytes: usize,
    charged: Charged,
}

impl Batch {
    pub(crate) fn new(kind: BatchKind) -> Self {
        Self { kind, entries: Vec::new(), bytes: 0, shared_bytes: 0, charged: Charged::default() }
    }

    /// Returns whether it is now full.
    pub(crate) fn push(&mut self, entry: Box<dyn BatchEntry>) -> bool {
        self.bytes += entry.size();
        self.shared_bytes += entry.shared_size(&mut self.charged);
        self.entries.push(entry);
        let max_entries = if self.kind == BatchKind::Span { 1000 } else { 100 };
        self.entries.len() >= max_entries || Job::size(self) >= MAX_BATCH_BYTES
    }
}

impl Delayed for Batch {
    const MAX_WAIT: Duration = Duration::from_secs(5);

    fn size(&self) -> usize {
        self.bytes + self.shared_bytes
    }

    fn quantities(&self) -> Quantities {
        Job::quantities(self)
    }

    fn send(self, destination: &Destination) {
        destination.submit(Box::new(self));
    }
}

impl Job for Batch {
    fn quantities(&self) -> Quantities {
        self.kind.quantities(self.entries.len(), self.bytes)
    }

    fn size(&self) -> usize {
        self.bytes + self.shared_bytes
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
