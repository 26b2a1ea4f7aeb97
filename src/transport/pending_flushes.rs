//! Tracks what each waiting flush still needs: the entries that were queued before it began, and
//! then a client report. It only keeps counts, under the queue's lock.

use std::time::Instant;

#[derive(Default)]
pub(super) struct PendingFlushes {
    waiting: Vec<Flush>,
    begun: u64,
    /// A loss fails the flushes that cover it, or else the next one. It must not matter whether
    /// the server refused an error just before the flush or just after.
    losses: u64,
    /// How many of the losses have failed a flush already.
    losses_told: u64,
    /// Requests for a client report are numbered, and one report answers all that came before it.
    pub(super) reports_requested: u64,
    pub(super) reports_answered: u64,
}

#[derive(Clone, Copy)]
pub(super) struct Flush {
    id: u64,
    pub(super) began: Instant,
    pub(super) is_shutdown: bool,
    /// It covers the submissions with a lower number.
    covers_below: u64,
    /// How many of those are still in the queue.
    pub(super) remaining: usize,
    /// It counts the losses before it began, and the later ones that it covers.
    losses: u64,
    losses_told_before: u64,
    /// The number of the request for a client report that it waits on.
    report: u64,
}

impl PendingFlushes {
    /// Adds a flush and returns its id.
    pub(super) fn begin(&mut self, is_shutdown: bool, covers_below: u64, remaining: usize) -> u64 {
        self.begun += 1;
        self.reports_requested += 1;
        self.waiting.push(Flush {
            id: self.begun,
            began: Instant::now(),
            is_shutdown,
            covers_below,
            remaining,
            losses: self.losses,
            losses_told_before: self.losses_told,
            report: self.reports_requested,
        });
        self.begun
    }

    pub(super) fn get(&self, id: u64) -> Option<Flush> {
        self.waiting.iter().find(|flush| flush.id == id).copied()
    }

    pub(super) fn remove(&mut self, id: u64) {
        self.waiting.retain(|flush| flush.id != id);
    }

    pub(super) fn is_reported(&self, flush: &Flush) -> bool {
        flush.report <= self.reports_answered
    }

    /// Returns whether the flush has lost data. Those losses will not fail a later flush.
    pub(super) fn take_losses(&mut self, flush: &Flush) -> bool {
        self.losses_told = self.losses_told.max(flush.losses);
        flush.losses != flush.losses_told_before
    }

    /// Notes that the submission with this number has left the queue.
    pub(super) fn settle(&mut self, number: u64, is_success: bool) {
        self.losses += u64::from(!is_success);
        for flush in self.waiting.iter_mut().filter(|flush| number < flush.covers_below) {
            flush.losses += u64::from(!is_success);
            flush.remaining -= 1;
            if flush.remaining == 0 {
                self.reports_requested += 1;
                flush.report = self.reports_requested;
            }
        }
    }

    pub(super) fn lose_from_spool(&mut self) {
        self.losses += 1;
        self.waiting.iter_mut().for_each(|flush| flush.losses += 1);
    }

    /// Has the waiting flushes report what the spool dropped while they waited for it.
    pub(super) fn renew_reports(&mut self) {
        for flush in &mut self.waiting {
            self.reports_requested += 1;
            flush.report = self.reports_requested;
        }
    }

    pub(super) fn latest_start(&self) -> Option<Instant> {
        self.waiting.last().map(|flush| flush.began)
    }

    pub(super) fn is_shutting_down(&self) -> bool {
        self.waiting.iter().any(|flush| flush.is_shutdown)
    }

    /// Whether a waiting thread is worth waking.
    pub(super) fn may_be_over(&self) -> bool {
        self.waiting.iter().any(|flush| flush.remaining == 0)
    }
}
