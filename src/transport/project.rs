//! The client of one DSN: what the rest of the crate calls.

use std::fmt::{self, Display};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::backpressure::PERIOD;
use super::endpoint::{Endpoint, Outcome};
use super::http::Connections;
use super::limits::now;
use super::parcel::Packer;
use super::queue::{Evicted, Slot};
use super::spool::Spool;
use super::state::{Locked, Shared, State};
use super::{Job, ProjectStats, Transport, VerifyError};
use crate::config::DeliverySettings;
use crate::config::dsn::Dsn;
use crate::protocol::envelope::Envelope;
use crate::protocol::outcome::{Category, Reason};
use crate::sys::diagnostics::{WarnOnce, say};
use crate::sys::fork::PerProcess;
use crate::sys::lock;
use crate::sys::thread::shielded;

/// One DSN's queue, limits, counts and threads. It holds no thread or socket while it is idle.
pub(crate) struct Project {
    pub(super) this: Weak<Self>,
    /// `None` for a local viewer.
    dsn: Option<Dsn>,
    settings: DeliverySettings,
    pub(super) endpoint: Endpoint,
    pub(super) spool: Option<Spool>,
    pub(super) warnings: Warnings,
    debug: AtomicBool,
    shared: PerProcess<Shared>,
}

#[derive(Default)]
pub(super) struct Warnings {
    pub(super) key_refused: WarnOnce,
    pub(super) rejected: WarnOnce,
    pub(super) unreachable: WarnOnce,
    pub(super) queue_full: WarnOnce,
    pub(super) no_thread: WarnOnce,
    pub(super) unsent: WarnOnce,
}

impl Project {
    /// Checks the settings. It starts no thread and sets up no TLS.
    pub(crate) fn new(
        dsn: Dsn,
        settings: &DeliverySettings,
        transport: Option<Arc<dyn Transport>>,
        debug: bool,
    ) -> Result<Arc<Self>, String> {
        let endpoint = Endpoint::sentry(&dsn, settings, transport)?;
        Ok(Self::assemble(Some(dsn), settings.clone(), endpoint, debug))
    }

    /// A client for Spotlight, the local viewer. What it cannot take at once is dropped.
    pub(crate) fn spotlight(url: &str, debug: bool) -> Result<Arc<Self>, String> {
        let settings = DeliverySettings {
            max_connections: 1,
            connect_timeout: Duration::from_millis(500),
            request_timeout: Duration::from_secs(2),
            send_client_reports: false,
            enable_backpressure_handling: false,
            no_proxy: Some("*".to_owned()),
            ..DeliverySettings::default()
        };
        let endpoint = Endpoint::viewer(url, &settings)?;
        Ok(Self::assemble(None, settings, endpoint, debug))
    }

    fn assemble(
        dsn: Option<Dsn>,
        settings: DeliverySettings,
        endpoint: Endpoint,
        debug: bool,
    ) -> Arc<Self> {
        Arc::new_cyclic(|this| Self {
            this: this.clone(),
            spool: dsn.as_ref().and_then(|dsn| Spool::new(dsn, &settings)),
            dsn,
            settings,
            endpoint,
            warnings: Warnings::default(),
            debug: AtomicBool::new(debug),
            shared: PerProcess::default(),
        })
    }

    /// Begins to send what earlier runs left in the spool.
    pub(crate) fn start(&self) {
        self.debug(format_args!("{}", self.endpoint.way()));
        if self.spool.is_some() {
            let mut state = self.lock();
            state.has_backlog = true;
            self.call_sender(state);
        }
    }

    pub(crate) fn set_debug(&self, debug: bool) {
        self.debug.store(debug, Relaxed);
    }

    pub(crate) fn dsn(&self) -> Option<&Dsn> {
        self.dsn.as_ref()
    }

    pub(crate) fn settings(&self) -> &DeliverySettings {
        &self.settings
    }

    /// Queues a job. It never waits for room: what does not fit is dropped and counted.
    pub(crate) fn submit(&self, job: Box<dyn Job>) {
        let (quantities, size) = (job.quantities(), job.size());
        let limit = self.settings.max_queue_bytes;
        let mut evicted = Vec::new();
        let mut state = self.lock();
        let slot = Slot::new(state.submitted, quantities, size);
        state.submitted += 1;
        if state.queue.admit(&slot, limit, &mut evicted) {
            state.queue.push_job(slot, job);
        } else {
            evicted.push((slot, Some(job)));
        }
        if !evicted.is_empty() {
            self.count_evicted(&mut state, &evicted);
            self.call_sender(state);
            state = self.lock();
        }
        if state.queue.has_jobs() {
            let is_filling = state.queue.bytes() > limit / 4;
            self.call_encoder(state, is_filling);
        } else {
            drop(state);
        }
        // A job may hold the application's values, whose destructors may log or panic.
        if !evicted.is_empty() {
            shielded(|| drop(evicted));
        }
    }

    /// Whether an error of this size would be queued just now.
    pub(crate) fn has_room(&self, bytes: usize) -> bool {
        let slot = Slot::new(0, vec![(Category::Error, 1)], bytes);
        self.lock().queue.has_room(&slot, self.settings.max_queue_bytes)
    }

    pub(super) fn count_evicted(&self, state: &mut State, evicted: &[Evicted]) {
        for (slot, _) in evicted {
            self.shared().ledger.discard(Reason::QueueOverflow, &slot.quantities);
            state.flushes.settle(slot.number, false);
            state.has_overflowed = true;
            self.note_full_queue();
        }
    }

    pub(super) fn note_full_queue(&self) {
        let now = now();
        self.shared().backpressure.strain(now, now + PERIOD);
    }

    /// Whether the server has asked not to be sent this category for now.
    #[inline]
    pub(crate) fn is_limited(&self, category: Category) -> bool {
        self.shared().limits.blocks(category)
    }

    #[inline]
    pub(crate) fn count_dropped(&self, reason: Reason, category: Category, quantity: u64) {
        self.shared().ledger.discard(reason, &[(category, quantity)]);
    }

    /// How many times to halve the trace rate.
    #[inline]
    pub(crate) fn backpressure_factor(&self) -> u32 {
        if self.settings.enable_backpressure_handling {
            self.shared().backpressure.factor(now)
        } else {
            0
        }
    }

    /// Whether nothing is waiting to be sent, in memory or on disk.
    pub(crate) fn is_idle(&self) -> bool {
        let state = self.lock();
        state.queue.slots == 0 && state.is_spool_drained()
    }

    pub(crate) fn stats(&self) -> ProjectStats {
        let (project, ledger) = (self.endpoint.name.clone(), &self.shared().ledger);
        // Data leaves the queue and enters the ledger under the lock, so none is seen twice.
        let state = self.lock();
        ProjectStats {
            project,
            sent: ledger.sent.read(),
            queued: state.queue.tally,
            spooled: ledger.spooled.read(),
            dropped: ledger.dropped(),
        }
    }

    /// Makes one attempt on the calling thread, past the queue and any limit in force.
    pub(crate) fn probe(&self, envelope: Envelope) -> Result<(), VerifyError> {
        let Some(parcel) = Packer::default().pack(envelope) else { return Ok(()) };
        let parts: Vec<_> = parcel.parts.iter().collect();
        let outcome = self.post(&parts, &Connections::default());
        self.count_outcome(&outcome, &parcel.quantities());
        match outcome {
            Outcome::Accepted => Ok(()),
            Outcome::Limited(error) | Outcome::Failed { error, .. } => Err(error),
        }
    }

    #[inline]
    pub(super) fn shared(&self) -> &Shared {
        self.shared.get()
    }

    pub(super) fn lock(&self) -> Locked<'_> {
        lock(&self.shared().state)
    }

    pub(super) fn is_debug(&self) -> bool {
        self.debug.load(Relaxed)
    }

    pub(super) fn debug(&self, message: impl Display) {
        if self.is_debug() {
            say(format_args!("{}: {message}", self.endpoint.name));
        }
    }

    pub(super) fn warn(&self, once: &WarnOnce, message: impl Display) {
        once.warn(format_args!("{}: {message}", self.endpoint.name));
    }
}

impl fmt::Debug for Project {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Project").field(&self.endpoint.name).finish()
    }
}
