//! A root span and everything below it, across threads and projects.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use super::traces::Segment;
use super::{Client, RouterScope};
use crate::context::fields::Fields;
use crate::context::report::Report;
use crate::context::role::{Role, Roles};
use crate::context::scope::Scope;
use crate::context::store::Store;
use crate::protocol::ids::SpanId;
use crate::protocol::session::Health;
use crate::protocol::span::TracePosition;
use crate::protocol::time::Timestamp;
use crate::sys::lock;

/// How many errors a request remembers, in order to know them when they pass up.
const MAX_REPORTED: usize = 8;

#[derive(Default)]
pub(crate) struct Request {
    pub(crate) store: Store,
    /// Whether `notes` is worth locking when the request ends.
    has_notes: AtomicBool,
    notes: Mutex<Notes>,
}

#[derive(Default)]
struct Notes {
    /// The projects that count this request as a session, and how it has gone for each.
    sessions: Vec<(Arc<Client>, Health)>,
    started: Option<Timestamp>,
    reported: Vec<Reported>,
}

struct Reported {
    destination: u64,
    message: String,
    /// The spans that it has yet to pass up through.
    above: Vec<u64>,
}

impl Request {
    pub(crate) fn with_store(store: Store) -> Self {
        Self { store, ..Self::default() }
    }

    fn notes(&self) -> std::sync::MutexGuard<'_, Notes> {
        self.has_notes.store(true, Ordering::Relaxed);
        lock(&self.notes)
    }

    /// Notes that `client`'s project took part, and that it went at best as well as `health`.
    pub(super) fn note_session(&self, client: &Arc<Client>, health: Health) {
        let mut notes = self.notes();
        notes.started.get_or_insert_with(Timestamp::now);
        let is_same = |other: &Client| {
            other.destination.is_same(&client.destination)
                && other.settings.release == client.settings.release
        };
        match notes.sessions.iter_mut().find(|(other, _)| is_same(other)) {
            Some((_, so_far)) => *so_far = health.max(*so_far),
            None => notes.sessions.push((client.clone(), health)),
        }
    }

    /// Notes an error that was raised in `span`, and tells whether the project already has it from
    /// a span below. An error that wraps or quotes the earlier one is the same error.
    pub(crate) fn is_passing_up(
        &self,
        client: &Client,
        report: &Report,
        span: u64,
        above: Vec<u64>,
    ) -> bool {
        let Some(outermost) = report.exceptions.last() else { return false };
        let destination = client.destination.identity();
        let reported = &mut self.notes().reported;
        let earlier = reported.iter().position(|earlier| {
            earlier.destination == destination
                && earlier.above.contains(&span)
                && report.exceptions.iter().any(|error| error.message.contains(&earlier.message))
        });
        if let Some(index) = earlier.or((reported.len() == MAX_REPORTED).then_some(0)) {
            reported.remove(index);
        }
        if !outermost.message.is_empty() {
            reported.push(Reported { destination, message: outermost.message.clone(), above });
        }
        earlier.is_some()
    }

    /// Counts its sessions and frees what it holds.
    pub(crate) fn end(&self) {
        self.store.clear();
        if self.has_notes.load(Ordering::Relaxed) {
            let notes = std::mem::take(&mut *lock(&self.notes));
            let started = notes.started.unwrap_or_default();
            notes
                .sessions
                .iter()
                .for_each(|(client, health)| client.count_request(started, *health));
        }
    }
}

/// What an event inherits from the place where it happened.
pub(crate) struct Surroundings {
    /// `None` outside any span.
    pub(crate) segment: Option<Arc<Segment>>,
    pub(crate) position: TracePosition,
    /// The fields of the spans around it, innermost first.
    pub(crate) span_fields: Fields,
    pub(crate) scope: Option<Arc<Scope>>,
    pub(crate) router_scope: RouterScope,
}

impl Surroundings {
    /// Adds the event's `user.*` fields, which outside any span have no request to go to.
    pub(crate) fn with_own_user(mut self, fields: &Fields) -> Self {
        if self.segment.is_none() && fields.roles().has(Role::User) {
            Arc::make_mut(self.scope.get_or_insert_default())
                .apply(fields, Roles::of(&[Role::User]));
        }
        self
    }

    pub(super) fn span_id(&self) -> Option<SpanId> {
        self.segment.as_ref().map(|_| self.position.span_id)
    }
}
