//! Everything that a project's lock protects: its queue, and the work in progress on it.

use std::sync::Arc;
use std::time::Instant;

use super::backoff::Backoff;
use super::compressed::CompressedEnvelope;
use super::pending_flushes::PendingFlushes;
use super::queue::{Queue, Reservation};
use crate::sys::Guard;

#[derive(Default)]
pub(super) struct QueueState {
    pub(super) queue: Queue,
    pub(super) submitted: u64,
    /// A background thread warns of an overflow, because writing to stderr can block.
    pub(super) has_overflowed: bool,
    pub(super) flushes: PendingFlushes,
    pub(super) backoff: Backoff,

    /// When the encoder's and the sender's tasks are due, while they wait in the pool.
    pub(super) due: [Option<Instant>; 2],
    pub(super) is_encoding: bool,
    pub(super) in_flight: Vec<Arc<CompressedEnvelope>>,

    pub(super) is_reporting: bool,
    pub(super) last_report: Option<Instant>,

    /// The spool may hold something to send.
    pub(super) has_backlog: bool,
    /// How many files of the spool are being sent.
    pub(super) replays: usize,
    /// A shutdown wants everything in memory written to the spool.
    pub(super) wants_saving: bool,
    pub(super) last_failed_save: Option<Instant>,
}

pub(super) type Locked<'a> = Guard<'a, QueueState>;

impl QueueState {
    /// Ends an entry's time in the queue, and tells the flushes that wait for it.
    pub(super) fn settle(&mut self, reservation: &Reservation, is_success: bool) {
        self.queue.release(reservation);
        self.flushes.settle(reservation.number, is_success);
    }

    pub(super) fn is_spool_drained(&self) -> bool {
        !self.has_backlog && self.replays == 0
    }

    pub(super) fn is_report_wanted(&self) -> bool {
        self.flushes.reports_answered < self.flushes.reports_requested && !self.is_reporting
    }

    pub(super) fn has_something_to_send(&self) -> bool {
        self.queue.ready().next().is_some() || self.has_backlog || self.is_report_wanted()
    }
}
