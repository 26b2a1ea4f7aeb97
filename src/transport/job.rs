//! What a project is given to deliver.

use crate::protocol::envelope::Envelope;
use crate::protocol::outcome::{Category, Quantities, Reason};

/// Captured data, with the work of making it an envelope still to do.
pub(crate) trait Job: Send + 'static {
    /// What is lost if the job is. The first entry gives its priority and its rate limit.
    fn quantities(&self) -> Quantities;

    /// The bytes of memory that it holds.
    fn size(&self) -> usize;

    /// Runs on a background thread, under no lock, and may panic.
    fn encode(self: Box<Self>) -> Encoded;
}

/// What became of a [`Job`]. From here on, these quantities replace the job's.
#[derive(Default)]
pub(crate) struct Encoded {
    pub(crate) envelope: Option<Envelope>,
    pub(crate) dropped: Vec<(Reason, Category, u64)>,
}

/// Urgent data is sent first and pushes bulk data out of the queue and the spool.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Priority {
    Urgent,
    Bulk,
}

impl Priority {
    pub(super) fn of(quantities: &[(Category, u64)]) -> Self {
        use Category::{Error, Feedback, Monitor, Session};
        match quantities.first() {
            Some((Error | Feedback | Monitor | Session, _)) => Self::Urgent,
            _ => Self::Bulk,
        }
    }
}

/// Whether a flush can still succeed after this drop. Some servers limit traces for good, while a
/// lost error is always worth knowing of.
pub(super) fn is_harmless(reason: Reason, quantities: &[(Category, u64)]) -> bool {
    reason == Reason::RateLimitBackoff && Priority::of(quantities) == Priority::Bulk
}
