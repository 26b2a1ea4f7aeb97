//! What one project's encoder, senders and flushes share, and the steps that several of them take.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Condvar, Mutex};
use std::time::Instant;

use super::backpressure::{Backpressure, PERIOD, is_trace_data};
use super::compressed::{CompressedEnvelope, CompressedItem};
use super::diagnostics::Diagnostics;
use super::endpoint::{Endpoint, SendResult};
use super::outcomes::OutcomeCounts;
use super::queue::Evicted;
use super::queue_state::{Locked, QueueState};
use super::rate_limits::{Millis, RateLimits, now};
use super::spool::Spool;
use super::stats::{ProjectStats, described};
use super::task_limits::{Candidate, Role};
use crate::config::DeliverySettings;
use crate::protocol::outcome::{Category, Reason};
use crate::sys::fork::PerProcess;
use crate::sys::lock;

/// For this long after an answer, a project is not taken to be stalled.
const ANSWERED_FOR: Millis = 1000;

pub(super) struct Delivery {
    pub(super) settings: DeliverySettings,
    pub(super) endpoint: Endpoint,
    pub(super) spool: Option<Spool>,
    pub(super) diagnostics: Diagnostics,
    pub(super) local: PerProcess<ProcessLocal>,
}

/// The part of a [`Delivery`] that a forked child starts afresh.
#[derive(Default)]
pub(super) struct ProcessLocal {
    state: Mutex<QueueState>,
    answered_until: AtomicU64,
    pub(super) wake_flush: Condvar,
    pub(super) outcomes: OutcomeCounts,
    pub(super) limits: RateLimits,
    pub(super) backpressure: Backpressure,
}

impl Delivery {
    pub(super) fn lock(&self) -> Locked<'_> {
        lock(&self.local.get().state)
    }

    #[inline]
    pub(super) fn outcomes(&self) -> &OutcomeCounts {
        &self.local.get().outcomes
    }

    #[inline]
    pub(super) fn limits(&self) -> &RateLimits {
        &self.local.get().limits
    }

    pub(super) fn stats(&self) -> ProjectStats {
        let (project, outcomes) = (self.diagnostics.name.clone(), self.outcomes());
        // Data leaves the queue and is counted under the lock, so none is seen twice.
        let state = self.lock();
        ProjectStats {
            project,
            sent: outcomes.sent.read(),
            queued: state.queue.counts,
            spooled: outcomes.spooled.read(),
            dropped: outcomes.dropped(),
        }
    }

    pub(super) fn count_evicted(&self, state: &mut QueueState, evicted: &[Evicted]) {
        for (reservation, _) in evicted {
            self.outcomes().discard(Reason::QueueOverflow, &reservation.quantities);
            state.flushes.settle(reservation.number, false);
            state.has_overflowed = true;
            self.note_full_queue(&reservation.quantities);
        }
    }

    /// Notes that the queue had no room for this data.
    pub(super) fn note_full_queue(&self, quantities: &[(Category, u64)]) {
        if quantities.first().is_some_and(|&(category, _)| is_trace_data(category)) {
            let now = now();
            self.local.get().backpressure.record(now, now + PERIOD);
        }
    }

    /// Describes one of this project's tasks for the pool's limits. It takes no lock.
    pub(super) fn candidate(&self, role: Role, now: Millis) -> Candidate {
        Candidate {
            role,
            project: std::ptr::from_ref(self).addr(),
            host: self.endpoint.host,
            max_connections: self.settings.max_connections,
            is_answered: now < self.local.get().answered_until.load(Relaxed),
        }
    }

    /// Sends the items as one envelope, and puts any rate limit in the answer into force.
    pub(super) fn post(&self, items: &[&CompressedItem], deadline: Option<Instant>) -> SendResult {
        let (result, limits) = self.endpoint.post(items, deadline, &self.diagnostics);
        let local = self.local.get();
        if !result.as_ref().is_err_and(|failure| failure.reason == Reason::NetworkError) {
            local.answered_until.store(now() + ANSWERED_FOR, Relaxed);
        }
        for (category, duration) in limits {
            let until = local.limits.block(category, duration);
            if category.is_none_or(is_trace_data) {
                local.backpressure.record(now(), until);
            }
        }
        result
    }

    /// Copies an envelope to the spool, and returns whether it is there.
    pub(super) fn save(&self, envelope: &CompressedEnvelope) -> bool {
        self.spool.as_ref().is_some_and(|spool| spool.save(envelope, self.outcomes()))
    }

    /// Hands an envelope over to the spool, to be sent from there. Returns false if it cannot.
    pub(super) fn leave_in_spool(&self, envelope: &CompressedEnvelope) -> bool {
        let Some(spool) = self.spool.as_ref().filter(|_| self.save(envelope)) else { return false };
        spool.release(envelope, self.outcomes());
        if self.diagnostics.is_debug() {
            let what = described(&envelope.quantities());
            self.diagnostics.debug(format_args!("left {what} in the spool"));
        }
        true
    }

    /// Brings the flushes up to date with whatever has changed, and wakes any that may be over.
    pub(super) fn update_flushes(&self, state: &mut QueueState) {
        if self.spool.as_ref().is_some_and(|spool| spool.take_evicted()) {
            state.flushes.lose_from_spool();
        }
        if state.is_report_wanted() && !self.can_report() {
            state.flushes.reports_answered = state.flushes.reports_requested;
        }
        if state.flushes.may_be_over() {
            self.local.get().wake_flush.notify_all();
        }
    }

    fn can_report(&self) -> bool {
        self.settings.send_client_reports
            && !self.limits().blocks_reports()
            && self.outcomes().has_unreported()
    }
}
