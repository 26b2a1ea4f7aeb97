//! Joins our spans and errors to the official SDK's hub that they happen under.
//!
//! That SDK's middleware gives each request a hub and no span. So an error takes the hub's scope, a
//! root span continues the hub's transaction, and each thread remembers by hub what it would
//! otherwise keep in a request's span: who handled the request, and which errors it has sent.

use std::cell::RefCell;
use std::sync::{Arc, Mutex, Weak};

use sentry_core::Hub;
use sentry_core::protocol::{self as theirs, Event};

use crate::client::Client;
use crate::client::errors::{BuiltParts, CapturedError};
use crate::client::traces::is_or_wraps;
use crate::context::{ContextStore, Fields, IsolationGroup, Key, Role};
use crate::layer::state::open_span::{Depth, OpenSpan};
use crate::layer::state::route_ref::RouteRef;
use crate::official::{convert, hub, stores};
use crate::protocol::{Level, Mechanism};
use crate::router::state::RouterState;
use crate::sys::lock;

const MAX_HUBS: usize = 256;
const MAX_TEXTS: usize = 16;

thread_local! {
    /// With the address of each one's router. The one that was used last comes last.
    static HISTORIES: RefCell<Vec<(Weak<Hub>, usize, HubHistory)>> = const { RefCell::new(Vec::new()) };
}

/// The name of the last route, neither `off` nor isolated, that sent an error. A background thread
/// may be the one to tell.
pub(crate) type LastSender = Arc<Mutex<Option<String>>>;

#[derive(Default)]
pub(crate) struct HubHistory {
    /// The route of the last span at the top of the request that has one of its own.
    pub(crate) handler: Option<RouteRef>,
    pub(crate) last_sender: LastSender,
    /// Our breadcrumbs, for a report that comes from outside the hub.
    pub(crate) store: Option<Arc<ContextStore>>,
    is_reported: bool,
    texts: Vec<String>,
}

impl HubHistory {
    pub(crate) fn has_sent(&self, error: &CapturedError) -> bool {
        let is_sent = |text: &str| {
            self.texts.iter().any(|sent| is_or_wraps(text, sent) || is_or_wraps(sent, text))
        };
        self.is_reported || error.report.exceptions.iter().any(|it| is_sent(&it.message))
    }
}

/// Edits the history of this thread's hub. `work` must not log.
pub(crate) fn with_history<T>(
    router: &RouterState,
    work: impl FnOnce(&mut HubHistory) -> T,
) -> Option<T> {
    let (hub, router) = (hub::current()?, std::ptr::from_ref(router).addr());
    let edited = HISTORIES.try_with(|all| {
        let mut all = all.try_borrow_mut().ok()?;
        all.retain(|(hub, ..)| hub.strong_count() > 0);
        let known = all.iter().rposition(|it| it.0.as_ptr() == Arc::as_ptr(&hub) && it.1 == router);
        let history = known.map(|index| all.remove(index).2).unwrap_or_default();
        if all.len() == MAX_HUBS {
            all.remove(0);
        }
        all.push((Arc::downgrade(&hub), router, history));
        Some(work(&mut all.last_mut()?.2))
    });
    edited.ok()?
}

/// The history of the hub that serves `request`. sentry-actix reports a failure from outside it.
pub(crate) fn take_history(router: &RouterState, request: &theirs::Request) -> Option<HubHistory> {
    let router = std::ptr::from_ref(router).addr();
    // The scope's processors are the program's code, so they do not run under the borrow.
    let mut all = HISTORIES.try_with(RefCell::take).ok()?;
    let serves = |hub| {
        hub::peek(&hub, Event::default()).is_some_and(|it| it.request.as_ref() == Some(request))
    };
    let found = all.iter().rposition(|it| it.1 == router && it.0.upgrade().is_some_and(serves));
    let history = found.map(|index| all.remove(index).2);
    HISTORIES.set(all);
    history
}

/// The store of our breadcrumbs under this thread's hub, if that has one.
pub(super) fn store(router: &RouterState) -> Option<Arc<ContextStore>> {
    stores::find(&hub::current()?, std::ptr::from_ref(router).addr())
}

/// Like [`store`], but gives one to a hub that is a request's.
pub(super) fn store_for_writing(router: &RouterState) -> Option<Arc<ContextStore>> {
    let (hub, address) = (hub::current()?, std::ptr::from_ref(router).addr());
    stores::find(&hub, address).or_else(|| {
        let store = stores::add(&hub, address)?;
        with_history(router, |history| history.store = Some(store.clone()));
        Some(store)
    })
}

/// `own_route` is the span's route, if an entry of the table names it.
#[inline]
pub(super) fn on_new_span(
    router: &RouterState,
    span: &OpenSpan,
    own_route: impl FnOnce() -> Option<RouteRef>,
) {
    let is_under_request =
        span.parent.as_ref().is_some_and(|it| it.depth != Depth::Inner && it.is_middleware);
    let Some(request) = span.request.as_ref().filter(|_| span.starts_request || is_under_request)
    else {
        return;
    };
    if let Some(route) = own_route() {
        with_history(router, |history| history.handler = Some(route));
    }
    if span.segment.is_none()
        && let Some((_, header)) = hub::current_span().and_then(|it| it.iter_headers().next())
    {
        let mut fields = Fields::default();
        fields.push_text(&Key::new(Role::Trace, "sentry.trace"), &header);
        request.continue_trace(fields);
    }
}

pub(super) fn note_error(
    router: &RouterState,
    group: IsolationGroup,
    error: &CapturedError,
    is_from_middleware: bool,
) {
    if error.level >= Level::Error && (group == IsolationGroup::SHARED || is_from_middleware) {
        with_history(router, |history| {
            history.is_reported |= is_from_middleware || error.mechanism == Mechanism::Panic;
            let exceptions = error.report.exceptions.iter().map(|it| it.message.as_str());
            history.texts.extend(exceptions.chain(error.message()).map(str::to_owned));
            history.texts.drain(..history.texts.len().saturating_sub(MAX_TEXTS));
        });
    }
}

/// Gives an error of ours the scope of this thread's hub. `None` if a processor there drops it.
pub(super) fn apply_scope(
    router: &RouterState,
    client: &Client,
    error: CapturedError,
) -> Option<CapturedError> {
    let Some(hub) = (client.group == IsolationGroup::SHARED).then(bridged_hub).flatten() else {
        return Some(error);
    };
    with_history(router, |history| *lock(&history.last_sender) = Some(client.name.clone()));
    with_scope_of(&hub, client, error)
}

/// A copy of a panicking thread's hub. Applying its scope there would take too much of the stack,
/// and would run the program's processors inside the panic hook.
pub(crate) struct PanicHub(Arc<Hub>);

impl PanicHub {
    pub(crate) fn of_this_thread() -> Option<Self> {
        bridged_hub().map(|hub| Self(Arc::new(Hub::new_from_top(hub))))
    }

    /// As [`apply_scope`].
    pub(crate) fn apply_scope(
        self,
        client: &Client,
        error: CapturedError,
    ) -> Option<CapturedError> {
        if client.group != IsolationGroup::SHARED {
            return Some(error);
        }
        Hub::run(self.0.clone(), || with_scope_of(&self.0, client, error))
    }
}

fn bridged_hub() -> Option<Arc<Hub>> {
    hub::current().filter(|hub| hub.client().is_some_and(|it| hub::is_ours(&it) && it.is_enabled()))
}

fn with_scope_of(hub: &Hub, client: &Client, mut error: CapturedError) -> Option<CapturedError> {
    // It gets its id now, so that the hub's `last_event_id` is that one.
    error.id = client.new_event_id();
    let exceptions = error.report.exceptions.iter().map(|it| theirs::Exception {
        ty: it.type_name.clone(),
        value: Some(it.message.clone()),
        ..Default::default()
    });
    let outline = Event {
        event_id: error.id.to_string().parse().unwrap_or_default(),
        level: error.level.event_name().parse().unwrap_or_default(),
        logger: Some(error.location.target.to_string()),
        message: error.message().map(str::to_owned),
        exception: exceptions.collect::<Vec<_>>().into(),
        ..Default::default()
    };
    let level = outline.level;
    let Some((event, files)) = hub::with_scope_applied(hub, outline) else {
        client.count_suppressed();
        return None;
    };
    if event.level != level {
        error.level = convert::level(event.level);
    }
    let position = hub::position_of(&event);
    let mut parts = BuiltParts { is_own: false, position, ..convert::parts(&event, &files) };
    (parts.event.message, parts.event.exceptions) = Default::default();
    error.built.push(parts);
    Some(error)
}
