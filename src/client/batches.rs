//! Gathers logs, metrics and streamed spans into batches, one envelope each.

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

    /// Runs the hooks and writes the JSON.
    fn encode(self: Box<Self>) -> Result<Vec<u8>, Reason>;

    /// The envelope's `trace` header, for a batch that this entry opens.
    fn trace_header(&self) -> Option<Vec<u8>> {
        None
    }
}

/// Spans have a batch per trace, and per route if it is isolated.
pub(crate) type BatchKey = (BatchKind, Option<(TraceId, IsolationGroup)>);

pub(crate) struct Batch {
    kind: BatchKind,
    entries: Vec<Box<dyn BatchEntry>>,
    bytes: usize,
}

impl Batch {
    pub(crate) fn new(kind: BatchKind) -> Self {
        Self { kind, entries: Vec::new(), bytes: 0 }
    }

    /// Returns whether it is now full.
    pub(crate) fn push(&mut self, entry: Box<dyn BatchEntry>) -> bool {
        self.bytes += entry.size();
        self.entries.push(entry);
        let max_entries = if self.kind == BatchKind::Span { 1000 } else { 100 };
        self.entries.len() >= max_entries || self.bytes >= MAX_BATCH_BYTES
    }
}

impl Delayed for Batch {
    const MAX_WAIT: Duration = Duration::from_secs(5);

    fn size(&self) -> usize {
        self.bytes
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
