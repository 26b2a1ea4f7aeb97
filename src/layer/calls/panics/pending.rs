//! A panic or crash that waits for its route, with all that any route might show of its context.

use std::sync::Arc;

use crate::client::Client;
use crate::client::errors::{CapturedError, ErrorPipeline};
use crate::client::request_sessions::RequestSessions;
use crate::client::snapshot::ContextSnapshot;
use crate::client::traces::Request;
use crate::context::{ContextStore, IsolationGroup};
use crate::layer::records::context::RecordContext;
use crate::layer::state::thread_scope;
use crate::protocol::{Attachment, Category, EventId, Health, Mechanism, Reason};
use crate::router::owner::{self, PanicFile};
use crate::router::routing::Routing;
use crate::stacktrace::Stack;

/// The most bytes that a router's panics hold while they wait. Attachments may fill half of it.
const MAX_BYTES: usize = 16 << 20;

pub(super) struct Failure {
    pub(super) error: CapturedError,
    pub(super) stack: Stack,
    pub(super) file: PanicFile,
    pub(super) health: Health,
    /// Another hook logged it, and that error could not be taken back.
    pub(super) is_sent_as_error: bool,
    #[cfg(feature = "sentry-bridge")]
    pub(super) hub: Option<crate::layer::records::hub::PanicHub>,
}

struct Pending {
    failure: Failure,
    routing: Arc<Routing>,
    /// For each route, its client if that would have taken the failure when it happened.
    clients: Vec<Option<Arc<Client>>>,
    /// The route unless the stack names one, and whether the stack may.
    route: (Option<usize>, bool),
    groups: Vec<Group>,
    scope: ScopeOwner,
    sessions: Option<Arc<RequestSessions>>,
}

/// What one isolation group may see.
struct Group {
    group: IsolationGroup,
    snapshot: ContextSnapshot,
    /// The size of the attachments that there was no room for.
    shed_bytes: u64,
    /// How many errors had been captured in the scope before.
    errors_before: u32,
}

enum ScopeOwner {
    Request(Arc<Request>),
    Thread(Arc<ContextStore>),
}

/// Hands the failure to the background. Returns whether the route that it will probably have takes it.
pub(super) fn submit(context: RecordContext<'_>, failure: Failure) -> bool {
    let (routing, background) = (context.routing, context.router.background());
    let takes = |client: &&Arc<Client>| {
        client.settings.capture_panics || failure.error.mechanism != Mechanism::Panic
    };
    let clients: Vec<_> = (0..routing.routes.len())
        .map(|route| routing.client(route).filter(takes).cloned())
        .collect();
    let chosen = context.route_override(None);
    let route = context.route(
        chosen,
        || None,
        || failure.file.owner.or_else(|| context.nearest_open_route()),
    );
    let likely = route.and_then(|route| clients[route].clone());
    let candidates: Vec<_> =
        if chosen.is_some() { likely.iter().collect() } else { clients.iter().flatten().collect() };
    if candidates.is_empty() {
        return false;
    }
    // The request may end, and middleware report its failure, before the route is known.
    if let Some(client) = &likely {
        context.note_error(client.group, &failure.error, false);
        context.note_failure(client);
    }
    let held = background.bytes();
    if held > MAX_BYTES && failure.health != Health::Crashed {
        let client = likely.as_ref().unwrap_or(candidates[0]);
        client.destination.count_dropped(Reason::QueueOverflow, Category::Error, 1);
        return likely.is_some();
    }

    let mut groups: Vec<Group> = Vec::new();
    let mut bytes = size_of::<Pending>() + size_of_val(&*clients) + failure.size();
    for client in &candidates {
        if groups.iter().all(|known| known.group != client.group) {
            groups.push(Group::of(
                context,
                client,
                (MAX_BYTES / 2).saturating_sub(held),
                &mut bytes,
            ));
        }
    }
    let request = context.span.and_then(|span| span.request.clone());
    let sessions = request.as_ref().and_then(|request| request.sessions_for(&candidates));
    let pending = Box::new(Pending {
        failure,
        routing: context.shared_routing(),
        clients,
        route: (route, chosen.is_none()),
        groups,
        sessions,
        scope: request.map_or_else(
            || ScopeOwner::Thread(thread_scope::of_router(&context.router.outside_spans().store)),
            ScopeOwner::Request,
        ),
    });
    background.submit(bytes, move || pending.send());
    likely.is_some()
}

impl Failure {
    fn size(&self) -> usize {
        self.error.size() + self.stack.size()
    }
}

impl Group {
    /// Adds its size to `bytes`. Its attachments may pass `room` only if nothing else waits.
    fn of(context: RecordContext<'_>, client: &Client, room: usize, bytes: &mut usize) -> Self {
        let mut snapshot = context.error_snapshot(client);
        let files: u64 = snapshot.attachments.iter().map(Attachment::quantity).sum();
        let shed_bytes = if files as usize > room && room < MAX_BYTES / 2 { files } else { 0 };
        if shed_bytes > 0 {
            snapshot.attachments.clear();
        }
        *bytes += size_of::<Self>() + snapshot.size() + (files - shed_bytes) as usize;
        let errors_before = context.with_scope(|store| {
            store.with(client.group, |own| {
                own.pending_panics += 1;
                own.errors
            })
        });
        Self { group: client.group, snapshot, shed_bytes, errors_before }
    }
}

impl Pending {
    fn send(self) {
        let Self { failure, routing, clients, route: (route, asks_stack), groups, scope, sessions } =
            self;
        let by_stack = asks_stack.then(|| owner::of_stack(&routing, &failure.stack, failure.file));
        let client = by_stack.flatten().or(route).and_then(|route| clients[route].as_ref());
        let store = match &scope {
            ScopeOwner::Request(request) => &request.store,
            ScopeOwner::Thread(store) => &**store,
        };
        let mut failure = Some(failure);
        for group in groups {
            let (key, errors_before) = (group.group, group.errors_before);
            let client = client.filter(|client| client.group == key);
            let id = client.and_then(|it| capture(it, failure.take()?, group, sessions.as_deref()));
            store.with(key, |own| {
                own.pending_panics = own.pending_panics.saturating_sub(1);
                // An error that was logged after the panic stays the last one.
                own.last_event = id.filter(|_| own.errors == errors_before).or(own.last_event);
            });
        }
    }
}

fn capture(
    client: &Arc<Client>,
    failure: Failure,
    group: Group,
    sessions: Option<&RequestSessions>,
) -> Option<EventId> {
    let Failure { error, stack, health, is_sent_as_error, .. } = failure;
    let when = (error.thread.1.as_deref() == Some("main"), error.timestamp);
    let count_in_session = || {
        sessions.inspect(|sessions| sessions.note(client, health));
        client.update_session(|session| {
            session.last_panic = session.last_panic.max(Some(when));
            session.count_error(health)
        })
    };
    if is_sent_as_error {
        count_in_session()
            .into_iter()
            .for_each(|update| client.destination.submit_envelope(update));
        client.count_suppressed();
        return None;
    }
    #[cfg(feature = "sentry-bridge")]
    let error = match failure.hub {
        Some(hub) => hub.apply_scope(client, error)?,
        None => error,
    };
    if group.shed_bytes > 0 {
        client.destination.count_dropped(
            Reason::QueueOverflow,
            Category::Attachment,
            group.shed_bytes,
        );
    }
    ErrorPipeline(client).capture_unhandled(error, group.snapshot, stack, count_in_session)
}
