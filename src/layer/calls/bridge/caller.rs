//! Routes a call by the crate that made it, which only the stack can tell.

use std::sync::Arc;

use crate::client::Client;
use crate::client::request_sessions::RequestSessions;
use crate::client::snapshot::ContextSnapshot;
use crate::layer::records::context::{RecordContext, RouteOverride};
use crate::layer::records::hub::LastSender;
use crate::protocol::{Category, Frame, Reason};
use crate::router::routing::Routing;
use crate::stacktrace::{self, Stack};
use crate::sys::lock;

/// The most bytes that calls hold while they wait for their route. Panics may hold as much again.
const MAX_BYTES: usize = 8 << 20;

/// Whose a call is, as far as its own thread can tell.
pub(super) enum Owner {
    Known(Option<usize>),
    /// The stack decides. If it shows only middleware, the request's last sender does.
    Caller(Option<LastSender>),
}

/// What lay around a call, as its route may see it.
pub(super) struct Call {
    pub(super) snapshot: ContextSnapshot,
    /// The request's sessions, which are counted only once this has let go of them.
    pub(super) sessions: Option<Arc<RequestSessions>>,
    /// `None` while the call's own thread is still in it.
    pub(super) stack: Option<Stack>,
}

impl Owner {
    pub(super) fn of_call(context: RecordContext<'_>) -> Self {
        let routing = context.routing;
        let names_crates = |route: usize| {
            !routing.inherits(route) && routing.routes[route].targets.iter().any(|it| it != "*")
        };
        match context.route_override(None) {
            Some(RouteOverride::Route(route)) => Self::Known(Some(route)),
            Some(RouteOverride::Off) => Self::Known(None),
            None if (0..routing.routes.len()).any(names_crates) => Self::Caller(None),
            None => Self::Known(context.nearest_open_route()),
        }
    }

    /// The routes that may turn out to be the one. The first answers for what is dropped before then.
    pub(super) fn candidates<'a>(&self, context: RecordContext<'a>) -> Vec<&'a Arc<Client>> {
        let routing = context.routing;
        let routes = match *self {
            Self::Known(route) => Vec::from_iter(route),
            Self::Caller(_) => {
                let likeliest = context.nearest_open_route();
                let others = (0..routing.routes.len()).filter(|&route| Some(route) != likeliest);
                likeliest.into_iter().chain(others).collect()
            }
        };
        routes.into_iter().filter_map(|route| routing.client(route)).collect()
    }

    /// Calls `send` with the route's client: now if that is known, else in the background.
    /// `size` is the bytes that `send` holds.
    pub(super) fn send(
        self,
        context: RecordContext<'_>,
        (category, mut size): (Category, usize),
        send: impl FnOnce(&Arc<Client>, Call) + Send + 'static,
    ) {
        let candidates = self.candidates(context);
        let Some(&likeliest) = candidates.first() else { return };
        let sessions = context.request().and_then(|request| request.sessions_for(&candidates));
        let snapshot = |client: &Client| match category {
            Category::Error => context.error_snapshot(client),
            Category::LogItem | Category::TraceMetric => ContextSnapshot {
                scope: context.with_scope(|store| store.attributes(client.group)),
                ..context.snapshot(client)
            },
            _ => context.snapshot(client),
        };
        let Self::Caller(last_sender) = self else {
            return send(likeliest, Call { snapshot: snapshot(likeliest), sessions, stack: None });
        };

        let mut snapshots = Vec::<(_, ContextSnapshot)>::new();
        for client in &candidates {
            if snapshots.iter().all(|(group, _)| *group != client.group) {
                snapshots.push((client.group, snapshot(client)));
            }
        }
        let stack = stacktrace::capture(std::ptr::from_ref(&candidates).addr());
        size += stack.size();
        for (_, snapshot) in &snapshots {
            size += 1024 + snapshot.breadcrumbs.size() + snapshot.span_fields.size();
        }
        // A route that was switched off at the call gets nothing, even if it is on by then.
        let were_on: Vec<_> = candidates.iter().map(|it| Arc::as_ptr(it).addr()).collect();
        let (routing, around) = (context.shared_routing(), context.nearest_open_route());
        let decide = move || {
            let routing = &*routing;
            let handler = last_sender.and_then(|name| routing.named(lock(&name).as_ref()?));
            let route = route_of(routing, &stacktrace::resolve(&stack), handler.or(around))?;
            let client =
                routing.client(route).filter(|it| were_on.contains(&Arc::as_ptr(it).addr()))?;
            let (_, snapshot) = snapshots.into_iter().find(|(group, _)| *group == client.group)?;
            send(client, Call { snapshot, sessions, stack: Some(stack) });
            Some(())
        };
        let background = context.router.background();
        if background.is_idle() || background.bytes() + size <= MAX_BYTES {
            background.submit(size, || _ = decide());
        } else {
            likeliest.destination.count_dropped(Reason::QueueOverflow, category, 1);
        }
    }
}

/// Routes as `capture_error!` would in the innermost frame. `around` is the route for a caller that
/// inherits, or that cannot be told.
fn route_of(routing: &Routing, frames: &[Arc<Frame>], around: Option<usize>) -> Option<usize> {
    let is_middleware = |module: &str| {
        ["sentry_actix", "sentry_tower"].contains(&module.split("::").next().unwrap_or_default())
    };
    let caller = frames.last().and_then(|frame| frame.module.as_deref());
    let Some(module) = caller.filter(|module| !is_middleware(module)) else { return around };
    let route = routing.home(module, None)?;
    // Without debug information, the host's closure may be inlined into a library's frame.
    let shows_inlining =
        |frame: &Arc<Frame>| frame.path.is_some() && !stacktrace::is_dependency(frame);
    let is_sure =
        frames.last().is_some_and(|it| it.path.is_some()) || frames.iter().any(shows_inlining);
    let is_named = routing.owner(module).is_some();
    if routing.inherits(route) || is_named && routing.is_closed(route) && !is_sure {
        return around;
    }
    Some(route)
}
