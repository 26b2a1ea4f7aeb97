//! The client of one DSN. Its methods are all that the rest of the crate calls in this folder.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::compressed::EnvelopeCompressor;
use super::delivery::Delivery;
use super::diagnostics::Diagnostics;
use super::endpoint::Endpoint;
use super::exchange::Transport;
use super::flush::FlushTicket;
use super::job::{Job, Priority};
use super::queue::{LONGEST_WAIT, Reservation};
use super::spool::Spool;
use super::stats::ProjectStats;
use super::verify::VerifyError;
use super::{encoder, pool, rate_limits, sender};
use crate::config::DeliverySettings;
use crate::config::dsn::Dsn;
use crate::protocol::envelope::Envelope;
use crate::protocol::outcome::{Category, Reason};
use crate::sys::thread::shielded;

/// One DSN's queue, limits and counts. It holds no thread or socket while it is idle, and what it
/// has queued is still sent after it is dropped.
pub(crate) struct Project(Arc<Delivery>);

impl Project {
    /// Checks the settings. It starts no thread and sets up no TLS.
    pub(crate) fn new(
        dsn: Dsn,
        settings: &DeliverySettings,
        transport: Option<Arc<dyn Transport>>,
        debug: bool,
    ) -> Result<Arc<Self>, String> {
        let endpoint = Endpoint::new(dsn.envelope_url(), Some(dsn), settings, transport)?;
        Ok(Self::assemble(endpoint, settings.clone(), debug))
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
        Ok(Self::assemble(Endpoint::new(url.to_owned(), None, &settings, None)?, settings, debug))
    }

    fn assemble(endpoint: Endpoint, settings: DeliverySettings, debug: bool) -> Arc<Self> {
        let name = endpoint.dsn.as_ref().map_or("Spotlight".to_owned(), Dsn::to_string);
        let diagnostics = Diagnostics { name, debug: debug.into(), ..Diagnostics::default() };
        let spool = endpoint.dsn.as_ref().and_then(|dsn| Spool::new(dsn, &settings));
        let local = Default::default();
        Arc::new(Self(Arc::new(Delivery { settings, endpoint, spool, diagnostics, local })))
    }

    /// Begins to send what earlier runs left in the spool.
    pub(crate) fn start(&self) {
        self.0.diagnostics.debug(self.0.endpoint.describe());
        if self.0.spool.is_some() {
            let mut state = self.0.lock();
            state.has_backlog = true;
            sender::wake(&self.0, state);
        }
    }

    pub(crate) fn set_debug(&self, debug: bool) {
        self.0.diagnostics.debug.store(debug, Relaxed);
    }

    /// Returns `None` for Spotlight.
    pub(crate) fn dsn(&self) -> Option<&Dsn> {
        self.0.endpoint.dsn.as_ref()
    }

    pub(crate) fn settings(&self) -> &DeliverySettings {
        &self.0.settings
    }

    /// Queues a job. It never waits for room: what does not fit is dropped and counted.
    pub(crate) fn submit(&self, job: Box<dyn Job>) {
        let (quantities, size) = (job.quantities(), job.size());
        let limit = self.0.settings.max_queue_bytes;
        let mut evicted = Vec::new();
        let mut state = self.0.lock();
        let reservation = Reservation::new(state.submitted, quantities, size);
        let is_bulk = reservation.priority == Priority::Bulk;
        state.submitted += 1;
        if state.queue.admit(&reservation, limit, &mut evicted) {
            state.queue.push_job(reservation, job);
        } else {
            evicted.push((reservation, Some(job)));
        }
        if !evicted.is_empty() {
            self.0.count_evicted(&mut state, &evicted);
            sender::wake(&self.0, state);
            state = self.0.lock();
        }
        let may_wait = is_bulk && state.queue.bytes() <= limit / 4;
        encoder::wake(&self.0, state, may_wait);
        // A job may hold the application's values, whose destructors may log or panic.
        if !evicted.is_empty() {
            shielded(|| drop(evicted));
        }
    }

    /// Whether an error of this size would be queued just now.
    pub(crate) fn has_room(&self, bytes: usize) -> bool {
        let reservation = Reservation::new(0, vec![(Category::Error, 1)], bytes);
        self.0.lock().queue.has_room(&reservation, self.0.settings.max_queue_bytes)
    }

    /// Whether the server has asked not to be sent this category for now.
    #[inline]
    pub(crate) fn is_limited(&self, category: Category) -> bool {
        self.0.limits().blocks(category)
    }

    #[inline]
    pub(crate) fn count_dropped(&self, reason: Reason, category: Category, quantity: u64) {
        self.0.outcomes().discard(reason, &[(category, quantity)]);
        // A busy service comes here for each unsampled request, so it can restart sending even
        // if it captures nothing more.
        pool::wake(false);
    }

    /// How many times to halve the trace rate.
    #[inline]
    pub(crate) fn backpressure_factor(&self) -> u32 {
        if self.0.settings.enable_backpressure_handling {
            self.0.local.get().backpressure.factor(rate_limits::now)
        } else {
            0
        }
    }

    /// Whether nothing is waiting to be sent, in memory or on disk.
    pub(crate) fn is_idle(&self) -> bool {
        let state = self.0.lock();
        state.queue.len == 0 && state.is_spool_drained()
    }

    pub(crate) fn stats(&self) -> ProjectStats {
        self.0.stats()
    }

    /// Makes one attempt on the calling thread, past the queue and any limit in force.
    pub(crate) fn probe(&self, envelope: Envelope) -> Result<(), VerifyError> {
        let Some(envelope) = EnvelopeCompressor::default().compress(envelope) else {
            return Ok(());
        };
        let items: Vec<_> = envelope.items.iter().collect();
        let deadline = Instant::now() + self.0.settings.request_timeout.min(LONGEST_WAIT);
        let result = self.0.post(&items, Some(deadline));
        let reason = result.as_ref().err().map(|failure| failure.reason);
        self.0.outcomes().count_request(reason, &envelope.quantities());
        result.map(drop).map_err(|failure| failure.error)
    }

    pub(crate) fn begin_flush(&self) -> FlushTicket {
        FlushTicket::begin(&self.0, false)
    }

    /// Begins a flush that also copies everything unsent to the spool. The copying starts now,
    /// because the caller may spend all its time waiting for another project.
    pub(crate) fn begin_shutdown(&self) -> FlushTicket {
        FlushTicket::begin(&self.0, true)
    }

    /// Whether all that was submitted before the flush began, and all in the spool, has reached
    /// the server. What was dropped on purpose does not count against it.
    pub(crate) fn finish_flush(&self, ticket: FlushTicket, deadline: Instant) -> bool {
        ticket.finish(deadline)
    }

    /// Like [`Self::finish_flush`], and it warns of what is still in memory alone.
    pub(crate) fn finish_shutdown(&self, ticket: FlushTicket, deadline: Instant) -> bool {
        ticket.finish(deadline)
    }
}

impl fmt::Debug for Project {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Project").field(&self.0.diagnostics.name).finish()
    }
}
