//! A root span and everything below it, across threads and projects.
//!
//! Besides the context, it remembers the errors that may yet pass up through `#[instrument(err)]`,
//! its sessions, and the transactions that wait for its end.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use super::keep::Keep;
use super::parent::TraceParent;
use super::sampling::new_sample_rand;
use crate::client::buffers::{Buffers, HeldTransaction};
use crate::client::request_sessions::RequestSessions;
use crate::client::route::Client;
use crate::config::options::SessionMode;
use crate::context::{ContextStore, Fields, IsolationGroup, Report};
use crate::protocol::{Health, SpanId, Timestamp, TraceId, TracePosition};
use crate::sys::Guard;
use crate::sys::lock;

/// How many errors a request remembers, in order to know them when they pass up.
const MAX_PASSING: usize = 8;
/// How many of its transactions may wait for a request to end.
const MAX_HELD: usize = 64;
/// A root that no route wants passes for one request while it has no more segments than this, in
/// this time.
const SHORT_REQUEST: (u32, Duration) = (8, Duration::from_secs(30));

pub(crate) struct Request {
    pub(crate) store: ContextStore,
    /// The trace that it begins, unless it continues one.
    pub(crate) own_trace: (TraceId, f64),
    /// The `sentry.trace` and `sentry.baggage` fields of a root span that no route wants.
    pub(crate) incoming: OnceLock<Fields>,
    /// Set once it is known that the request may be kept, or has failed.
    keep: OnceLock<Arc<Keep>>,
    /// How many segments have begun with none above them.
    top_segments: AtomicU32,
    first_top_segment: OnceLock<Instant>,
    has_ended: AtomicBool,
    is_served: AtomicBool,
    has_server_layer: AtomicBool,
    /// Most requests have none.
    notes: OnceLock<Box<Mutex<Notes>>>,
}

#[derive(Default)]
struct Notes {
    sessions: Option<Arc<RequestSessions>>,
    passing: Vec<PassingError>,
    /// The transactions that wait for its end.
    held: Vec<(Arc<Buffers>, SpanId)>,
}

struct PassingError {
    destination: u64,
    message: String,
    /// The spans that it has yet to pass up through.
    above: Vec<u64>,
}

impl Request {
    #[inline(always)]
    pub(crate) fn new() -> Arc<Self> {
        let own_trace = (TraceId::random(), new_sample_rand());
        Arc::new(Self {
            keep: OnceLock::new(),
            store: ContextStore::default(),
            own_trace,
            incoming: OnceLock::new(),
            has_server_layer: false.into(),
            top_segments: 0.into(),
            first_top_segment: OnceLock::new(),
            has_ended: false.into(),
            is_served: false.into(),
            notes: OnceLock::new(),
        })
    }

    /// Notes that a server's middleware opened it, so it is short and is answered once.
    pub(crate) fn mark_served(&self) {
        self.is_served.store(true, Ordering::Relaxed);
    }

    /// Returns whether this is the first `ServerLayer` to serve it.
    pub(crate) fn claim_for_server_layer(&self) -> bool {
        self.mark_served();
        !self.has_server_layer.swap(true, Ordering::Relaxed)
    }

    pub(crate) fn continue_trace(&self, fields: Fields) {
        let _ = self.incoming.set(fields);
    }

    #[inline]
    pub(crate) fn is_served(&self) -> bool {
        self.is_served.load(Ordering::Relaxed)
    }

    /// Whether a new segment below a root that no route wants is in the request's own trace. Such a
    /// root may live for days, and then each piece of work below it must be sampled by itself.
    #[inline(never)]
    pub(crate) fn shares_trace(&self) -> bool {
        let is_short = || {
            let earlier = self.top_segments.fetch_add(1, Ordering::Relaxed);
            earlier < SHORT_REQUEST.0
                && self.first_top_segment.get_or_init(Instant::now).elapsed() < SHORT_REQUEST.1
        };
        self.is_served() || self.incoming.get().is_some() || is_short()
    }

    #[inline]
    pub(crate) fn keep(&self) -> &Arc<Keep> {
        self.keep.get_or_init(Arc::default)
    }

    /// Notes that its root, which no route wants, begins now.
    #[inline(never)]
    pub(crate) fn time_hidden_root(&self) {
        self.keep().open_root(IsolationGroup::SHARED, Timestamp::now());
    }

    /// Where in the trace a record lies that has no wanted span around it.
    pub(crate) fn position(&self, client: &Client) -> TracePosition {
        let remote = self.incoming.get().and_then(|fields| TraceParent::remote(client, fields));
        let TraceParent { trace_id, parent_id, .. } =
            remote.unwrap_or(TraceParent::new(self.own_trace));
        TracePosition { trace_id, span_id: SpanId::random(), parent_id }
    }

    /// Has a finished transaction wait until this request ends.
    pub(crate) fn hold(
        &self,
        buffers: &Arc<Buffers>,
        root_id: SpanId,
        transaction: HeldTransaction,
    ) {
        if self.has_ended.load(Ordering::Relaxed) {
            return (transaction.send)();
        }
        buffers.held.update(root_id, || transaction, |_| false);
        let held = &mut self.notes().held;
        held.push((buffers.clone(), root_id));
        if let Some((buffers, oldest)) = (held.len() > MAX_HELD).then(|| held.remove(0)) {
            buffers.held.release(&oldest);
        }
    }

    fn notes(&self) -> Guard<'_, Notes> {
        lock(self.notes.get_or_init(Box::default))
    }

    /// Notes that `client`'s project took part, and that it went at best as well as `health`.
    #[inline]
    pub(crate) fn note_session(&self, client: &Arc<Client>, health: Health) {
        if client.settings.auto_session_tracking {
            self.note_tracked_session(client, health);
        }
    }

    #[inline(never)]
    fn note_tracked_session(&self, client: &Arc<Client>, health: Health) {
        if client.session_release(SessionMode::Request).is_some() {
            self.sessions().note(client, health);
        }
    }

    /// Its sessions, if any of `clients` counts them, for an error whose route is not known yet.
    pub(crate) fn sessions_for(&self, clients: &[&Arc<Client>]) -> Option<Arc<RequestSessions>> {
        let counts = clients.iter().any(|it| it.session_release(SessionMode::Request).is_some());
        counts.then(|| self.sessions())
    }

    fn sessions(&self) -> Arc<RequestSessions> {
        self.notes().sessions.get_or_insert_default().clone()
    }

    /// Notes an error that was raised in `span`, and tells whether the project already has it from
    /// a span below.
    pub(crate) fn note_and_check_passing_up(
        &self,
        client: &Client,
        report: &Report,
        span: u64,
        above: Vec<u64>,
    ) -> bool {
        let Some(outermost) = report.exceptions.last() else { return false };
        let destination = client.destination.identity();
        let passing = &mut self.notes().passing;
        let earlier = passing.iter().position(|earlier| {
            earlier.destination == destination
                && earlier.above.contains(&span)
                && report
                    .exceptions
                    .iter()
                    .any(|error| is_or_wraps(&error.message, &earlier.message))
        });
        if let Some(index) = earlier.or((passing.len() == MAX_PASSING).then_some(0)) {
            passing.remove(index);
        }
        if !outermost.message.is_empty() {
            passing.push(PassingError { destination, message: outermost.message.clone(), above });
        }
        earlier.is_some()
    }

    /// Counts its sessions and frees what it holds.
    #[inline(never)]
    pub(crate) fn end(&self) {
        self.has_ended.store(true, Ordering::Relaxed);
        self.keep.get().inspect(|keep| keep.end());
        if self.notes.get().is_some() {
            self.end_notes();
        }
        self.store.clear();
    }

    #[inline(never)]
    fn end_notes(&self) {
        let notes = std::mem::take(&mut *self.notes());
        notes.held.iter().for_each(|(buffers, root_id)| buffers.held.release(root_id));
    }
}

/// Whether the text `outer` is that of the error `inner`, or of one that wraps it in the usual ways:
/// `context: inner` from `Display`, and `Variant(inner)` from `Debug`.
pub(crate) fn is_or_wraps(outer: &str, inner: &str) -> bool {
    let before = outer.strip_suffix(inner);
    let in_variant = outer.strip_suffix(')').and_then(|outer| outer.strip_suffix(inner));
    let is_name = |name: &str| name.chars().all(char::is_alphanumeric);
    before.is_some_and(|before| before.is_empty() || before.ends_with(": "))
        || in_variant.and_then(|before| before.strip_suffix('(')).is_some_and(is_name)
}
