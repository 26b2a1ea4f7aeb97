//! Waits for what a project was given before a certain moment, whatever it is given after.

use std::sync::Weak;
use std::time::Instant;

use super::Project;
use super::state::{EncoderIs, State, wait};
use super::stats::listed;
use crate::protocol::outcome::Category;
use crate::sys::diagnostics::say;

/// A flush that has begun. Until it is finished or dropped, retries come sooner.
#[must_use]
pub(crate) struct FlushTicket {
    project: Weak<Project>,
    id: u64,
}

impl Drop for FlushTicket {
    fn drop(&mut self) {
        if let Some(project) = self.project.upgrade() {
            project.lock().flushes.waiting.retain(|flush| flush.id != self.id);
        }
    }
}

#[derive(Default)]
pub(super) struct Flushes {
    waiting: Vec<Flush>,
    begun: u64,
    /// A loss fails the flushes that cover it, or else the next one: it must not matter whether
    /// the server refused an error just before the flush or just after.
    losses: u64,
    losses_told: u64,
    reports_requested: u64,
    reports_answered: u64,
}

struct Flush {
    id: u64,
    began: Instant,
    is_shutdown: bool,
    /// It covers the submissions with a lower number.
    covers_below: u64,
    remaining: usize,
    /// The losses before it began, and those since that it covers.
    losses: u64,
    losses_told_before: u64,
    /// The request for a client report that it waits on.
    report: u64,
}

impl Flushes {
    pub(super) fn settle(&mut self, number: u64, went_well: bool) {
        self.losses += u64::from(!went_well);
        for flush in self.waiting.iter_mut().filter(|flush| number < flush.covers_below) {
            flush.losses += u64::from(!went_well);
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

    pub(super) fn request_report(&mut self) {
        self.reports_requested += 1;
    }

    /// Has the waiting flushes report what the spool dropped while they waited for it.
    pub(super) fn renew_reports(&mut self) {
        for flush in &mut self.waiting {
            self.reports_requested += 1;
            flush.report = self.reports_requested;
        }
    }

    pub(super) fn last_request(&self) -> u64 {
        self.reports_requested
    }

    pub(super) fn wants_report(&self) -> bool {
        self.reports_answered < self.reports_requested
    }

    pub(super) fn answer_report(&mut self, request: u64) {
        self.reports_answered = request;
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

impl Project {
    pub(crate) fn begin_flush(&self) -> FlushTicket {
        self.begin(false)
    }

    /// A flush that also has everything unsent copied to the spool, starting now: the caller may
    /// spend all its time waiting for another project.
    pub(crate) fn begin_shutdown(&self) -> FlushTicket {
        self.begin(true)
    }

    fn begin(&self, is_shutdown: bool) -> FlushTicket {
        let mut state = self.lock();
        let (covers_below, remaining) = (state.submitted, state.queue.slots);
        state.wants_saving |= is_shutdown && self.spool.is_some() && remaining > 0;
        let flushes = &mut state.flushes;
        flushes.begun += 1;
        flushes.request_report();
        let id = flushes.begun;
        flushes.waiting.push(Flush {
            id,
            began: Instant::now(),
            is_shutdown,
            covers_below,
            remaining,
            losses: flushes.losses,
            losses_told_before: flushes.losses_told,
            report: flushes.reports_requested,
        });
        self.call_sender(state);
        let state = self.lock();
        if state.queue.has_jobs() || state.wants_saving {
            self.call_encoder(state, true);
        }
        FlushTicket { project: self.this.clone(), id }
    }

    /// Whether all that was submitted before the flush began, and all in the spool, has reached
    /// the server. What was dropped on purpose does not count against it.
    pub(crate) fn finish_flush(&self, ticket: FlushTicket, deadline: Instant) -> bool {
        self.finish(&ticket, deadline).is_delivered
    }

    pub(crate) fn finish_shutdown(&self, ticket: FlushTicket, deadline: Instant) -> bool {
        let ending = self.finish(&ticket, deadline);
        if ending.is_at_risk {
            let queued = self.stats().queued;
            let unsent = listed(queued.into_iter().zip(Category::ALL));
            let advice = match self.spool {
                Some(_) => "what had not reached the spool is lost if the process ends now",
                None => "set `spool_dir` to keep such data for the next run",
            };
            let message = format_args!("still unsent at shutdown: {unsent}; {advice}");
            self.warn(&self.warnings.unsent, message);
        }
        ending.is_delivered
    }

    fn finish(&self, ticket: &FlushTicket, deadline: Instant) -> Ending {
        let mut state = self.lock();
        let ending = loop {
            let Some(flush) = state.flushes.waiting.iter().find(|flush| flush.id == ticket.id)
            else {
                // The process forked in between, and the data is the parent's.
                break Ending { is_delivered: false, is_at_risk: false };
            };
            let is_sent = flush.remaining == 0 && state.is_spool_drained();
            let is_reported = flush.report <= state.flushes.reports_answered;

            let can_leave_it =
                flush.is_shutdown && flush.remaining == 0 && state.backoff.is_outage();
            let left = deadline.saturating_duration_since(Instant::now());
            if is_sent && is_reported || can_leave_it || left.is_zero() {
                let is_safe = flush.remaining == 0 || self.is_all_saved(&state, flush);
                let (losses, told) = (flush.losses, flush.losses_told_before);
                state.flushes.losses_told = state.flushes.losses_told.max(losses);
                break Ending { is_delivered: is_sent && losses == told, is_at_risk: !is_safe };
            }
            state = wait(&self.shared().wake_flush, state, left);
        };
        let has_overflowed = state.has_overflowed;
        drop(state);
        self.warn_if_overflowed(has_overflowed);
        if self.is_debug() {
            let verdict = if ending.is_delivered { "complete" } else { "incomplete" };
            say(format_args!("flush {verdict} for {}", self.stats()));
        }
        // A viewer is a convenience: its absence is no failure.
        if self.dsn().is_some() { ending } else { Ending { is_delivered: true, is_at_risk: false } }
    }

    fn is_all_saved(&self, state: &State, flush: &Flush) -> bool {
        self.spool.is_some()
            && !state.wants_saving
            && !state.queue.has_jobs()
            && state.encoder != EncoderIs::Working
            && state.last_failed_save.is_none_or(|at| at < flush.began)
    }
}

struct Ending {
    is_delivered: bool,
    /// Something is still in memory alone.
    is_at_risk: bool,
}
