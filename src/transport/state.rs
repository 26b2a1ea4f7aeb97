//! What a project's threads share, and how they are started and woken.
//!
//! The lock is held for bookkeeping only: never over I/O, a job's code or a message on stderr.

use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, Weak};
use std::time::{Duration, Instant};

use super::Project;
use super::backoff::Backoff;
use super::backpressure::Backpressure;
use super::flush::Flushes;
use super::http::Connections;
use super::ledger::Ledger;
use super::limits::Limits;
use super::parcel::Parcel;
use super::queue::{Queue, Slot};
use crate::sys::thread::{shielded, spawn};

/// How long a thread waits for more work before it ends. Relay closes idle connections after 5 s.
pub(super) const LINGER: Duration = Duration::from_secs(3);

/// All that a forked child starts afresh.
#[derive(Default)]
pub(super) struct Shared {
    pub(super) state: Mutex<State>,
    pub(super) wake_encoder: Condvar,
    pub(super) wake_sender: Condvar,
    pub(super) wake_flush: Condvar,
    pub(super) ledger: Ledger,
    pub(super) limits: Limits,
    pub(super) backpressure: Backpressure,
}

#[derive(Default)]
pub(super) struct State {
    pub(super) queue: Queue,
    pub(super) submitted: u64,
    /// Left for a background thread to warn of, as stderr can block.
    pub(super) has_overflowed: bool,
    pub(super) flushes: Flushes,
    pub(super) backoff: Backoff,

    pub(super) encoder: EncoderIs,
    pub(super) senders: usize,
    pub(super) idle_senders: usize,
    /// Owned by the senders, so that the last one to end closes them.
    pub(super) connections: Weak<Connections>,
    pub(super) in_flight: Vec<Arc<Parcel>>,

    pub(super) is_reporting: bool,
    pub(super) last_report: Option<Instant>,

    /// The spool may hold something to send.
    pub(super) has_backlog: bool,
    pub(super) replays: usize,
    /// A shutdown wants everything in memory written to the spool.
    pub(super) wants_saving: bool,
    pub(super) last_failed_save: Option<Instant>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum EncoderIs {
    #[default]
    Absent,
    Working,
    /// It will look again in a moment, so a logging call need not pay for waking it.
    Napping,
    Asleep,
}

pub(super) type Locked<'a> = MutexGuard<'a, State>;

impl State {
    /// Ends an entry's time in the queue.
    pub(super) fn settle(&mut self, slot: &Slot, went_well: bool) {
        self.queue.release(slot);
        self.flushes.settle(slot.number, went_well);
    }

    pub(super) fn land(&mut self, parcel: &Arc<Parcel>) {
        self.in_flight.retain(|other| !Arc::ptr_eq(other, parcel));
    }

    pub(super) fn is_spool_drained(&self) -> bool {
        !self.has_backlog && self.replays == 0
    }

    pub(super) fn is_report_wanted(&self) -> bool {
        self.flushes.wants_report() && !self.is_reporting
    }

    pub(super) fn has_something_to_send(&self) -> bool {
        self.queue.ready().next().is_some() || self.has_backlog || self.is_report_wanted()
    }
}

pub(super) fn wait<'a>(signal: &Condvar, state: Locked<'a>, timeout: Duration) -> Locked<'a> {
    signal.wait_timeout(state, timeout).unwrap_or_else(PoisonError::into_inner).0
}

impl Project {
    /// Lets go of the lock, and rouses the encoder if it is needed before it would look itself.
    pub(super) fn call_encoder(&self, mut state: Locked<'_>, cannot_wait: bool) {
        let was = state.encoder;
        if was == EncoderIs::Working || was == EncoderIs::Napping && !cannot_wait {
            return;
        }
        state.encoder = EncoderIs::Working;
        drop(state);
        if was != EncoderIs::Absent {
            self.shared().wake_encoder.notify_one();
        } else if !self.spawn("sentry-encoder", Self::run_encoder) {
            self.lock().encoder = EncoderIs::Absent;
        }
    }

    /// Brings the flushes up to date with whatever has changed.
    pub(super) fn review_flushes(&self, state: &mut State) {
        if self.spool.as_ref().is_some_and(|spool| spool.take_evicted()) {
            state.flushes.lose_from_spool();
        }
        if state.is_report_wanted() && !self.can_report() {
            state.flushes.answer_report(state.flushes.last_request());
        }
        if state.flushes.may_be_over() {
            self.shared().wake_flush.notify_all();
        }
    }

    /// Lets go of the lock, and wakes or starts a sender if there is work for one.
    pub(super) fn call_sender(&self, mut state: Locked<'_>) {
        self.review_flushes(&mut state);
        let most = if state.backoff.is_failing() { 1 } else { self.settings().max_connections };
        if !state.has_something_to_send() {
            return;
        }
        if state.idle_senders > 0 {
            drop(state);
            self.shared().wake_sender.notify_one();
        } else if state.senders < most.max(1) {
            state.senders += 1;
            drop(state);
            if !self.spawn("sentry-sender", Self::run_sender) {
                self.lock().senders -= 1;
            }
        }
    }

    /// The thread keeps the project alive until its work is done.
    fn spawn(&self, name: &str, run: fn(&Self)) -> bool {
        let Some(project) = self.this.upgrade() else { return false };
        let started = shielded(|| spawn(name, move || run(&project)));
        if let Some(Err(error)) = &started {
            self.warn(
                &self.warnings.no_thread,
                format_args!("cannot start a thread ({error}); data stays queued until one starts"),
            );
        }
        matches!(started, Some(Ok(())))
    }
}
