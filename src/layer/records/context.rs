//! Where a record happens: picks its route, and gathers what lies around it.

use std::panic::Location;
use std::sync::Arc;

use tracing::Metadata;
use tracing::level_filters::LevelFilter;

use crate::client::Client;
use crate::client::errors::{CapturedError, ErrorPipeline};
use crate::client::snapshot::ContextSnapshot;
use crate::client::traces::{Request, Segment};
use crate::config::hooks::Hint;
use crate::context::{
    BreadcrumbBuffer, ContextStore, Fields, IsolationGroup, PackedBreadcrumb, Role, Roles,
};
use crate::layer::state::layer_state::LayerState;
use crate::layer::state::logged_panic::LoggedError;
use crate::layer::state::open_span::{Depth, OpenSpan, SpanKind};
use crate::layer::state::request_history::{ErrorKind, SentError};
use crate::layer::state::route_ref::{RouteRef, RoutingView};
use crate::layer::state::{callers, sent_ids, thread_scope};
use crate::protocol::{EventId, Level, Mechanism, TracePosition};
use crate::router::filters::Wants;
use crate::router::route_match::RouteMatch;
use crate::router::routing::{RouteKind, Routing};
use crate::router::state::RouterState;
use crate::stacktrace::Stack;
use crate::sys::lock;

/// The most bytes of span fields that one error or log inherits; the outermost go first.
const MAX_SPAN_FIELDS: usize = 64 * 1024;
/// A longer text is not remembered for comparing errors.
const MAX_COMPARED_TEXT: usize = 2048;

/// The span around a record, and the routing that is in force.
#[derive(Clone, Copy)]
pub(crate) struct RecordContext<'a> {
    pub(crate) router: &'a RouterState,
    pub(crate) view: &'a Arc<RoutingView>,
    pub(crate) routing: &'a Routing,
    pub(crate) span: Option<&'a Arc<OpenSpan>>,
}

/// What a `sentry.route` field chose.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum RouteOverride {
    Route(usize),
    Off,
}

impl<'a> RecordContext<'a> {
    #[inline]
    pub(crate) fn new(
        layer: &'a LayerState,
        view: &'a Arc<RoutingView>,
        span: Option<&'a Arc<OpenSpan>>,
    ) -> Self {
        Self { router: &layer.router, view, routing: &view.0, span }
    }

    /// The same routing, inside `span`.
    #[inline]
    pub(crate) fn inside(self, span: &'a Arc<OpenSpan>) -> Self {
        Self { span: Some(span), ..self }
    }

    #[inline]
    pub(crate) fn route_ref(&self, index: usize) -> RouteRef {
        RouteRef { view: self.view.clone(), index }
    }

    pub(crate) fn shared_routing(&self) -> Arc<Routing> {
        self.view.0.clone()
    }

    /// The spans around the record, innermost first.
    pub(crate) fn spans(&self) -> impl Iterator<Item = &'a OpenSpan> + use<'a> {
        self.span.into_iter().flat_map(|span| span.ancestors())
    }

    /// The first routing rule: the record's own `sentry.route`, else that of a span around it.
    #[inline]
    pub(crate) fn route_override(&self, named: Option<&str>) -> Option<RouteOverride> {
        named.and_then(|name| self.override_by_name(name)).or_else(|| {
            match &self.span.filter(|span| span.is_overridden)?.route {
                Some(route) => {
                    self.receiver(route.index_in(self.routing)?).map(RouteOverride::Route)
                }
                None => Some(RouteOverride::Off),
            }
        })
    }

    pub(crate) fn override_by_name(&self, name: &str) -> Option<RouteOverride> {
        if name.trim().eq_ignore_ascii_case("off") {
            return Some(RouteOverride::Off);
        }
        let Some(route) = self.routing.named(name) else {
            self.router.note_unknown_name(name);
            return None;
        };
        self.routing.routes[route].note_match();
        self.receiver(route).map(RouteOverride::Route)
    }

    /// The route that takes the data of `route`: itself, unless it inherits.
    #[inline]
    pub(crate) fn receiver(&self, route: usize) -> Option<usize> {
        if self.routing.inherits(route) { self.enclosing_route() } else { Some(route) }
    }

    /// The route of the span around the record, else the fallback.
    pub(crate) fn enclosing_route(&self) -> Option<usize> {
        let enclosing = self.span.and_then(|span| span.route.as_ref()?.index_in(self.routing));
        enclosing.filter(|&route| !self.routing.inherits(route)).or(self.routing.fallback)
    }

    /// Applies the routing rules in their order. `claimant` and `home` are asked for as needed.
    #[inline]
    pub(crate) fn route(
        &self,
        route_override: Option<RouteOverride>,
        claimant: impl FnOnce() -> Option<usize>,
        home: impl FnOnce() -> Option<usize>,
    ) -> Option<usize> {
        match route_override {
            Some(RouteOverride::Route(route)) => Some(route),
            Some(RouteOverride::Off) => None,
            None => self.receiver(claimant().or_else(home)?),
        }
    }

    #[inline]
    pub(crate) fn wants(
        &self,
        route: usize,
        matched: &RouteMatch,
        metadata: &Metadata<'_>,
    ) -> Wants {
        matched.wants.filter(|_| matched.home == Some(route)).unwrap_or_else(|| {
            let in_scope =
                |filter: &_| self.span.map_or(LevelFilter::OFF, |span| span.level_in_scope(filter));
            self.routing.wants(route, matched.home, metadata, in_scope)
        })
    }

    #[inline]
    pub(crate) fn request(&self) -> Option<&'a Request> {
        self.span?.request.as_deref()
    }

    /// Lends the store that new breadcrumbs go to: the request's, else the router's.
    #[inline]
    pub(crate) fn with_breadcrumbs<T>(&self, work: impl FnOnce(&ContextStore) -> T) -> T {
        if let Some(request) = self.request() {
            return work(&request.store);
        }
        #[cfg(feature = "sentry-bridge")]
        if let Some(store) = super::hub::store_for_writing(self.router) {
            return work(&store);
        }
        work(&self.router.outside_spans().store)
    }

    #[inline(always)]
    pub(crate) fn add_breadcrumb(&self, group: IsolationGroup, crumb: &PackedBreadcrumb<'_>) {
        match self.request() {
            Some(it) => it.store.add_breadcrumb(group, crumb, self.routing.max_breadcrumbs),
            None => self.add_breadcrumb_outside_requests(group, *crumb),
        }
    }

    #[inline(never)]
    fn add_breadcrumb_outside_requests(self, group: IsolationGroup, crumb: PackedBreadcrumb<'_>) {
        self.with_breadcrumbs(|it| it.add_breadcrumb(group, &crumb, self.routing.max_breadcrumbs));
    }

    fn breadcrumbs(&self, group: IsolationGroup) -> BreadcrumbBuffer {
        let copy = |store: &ContextStore| store.with(group, |own| own.breadcrumbs.clone());
        #[cfg(feature = "sentry-bridge")]
        if let Some(store) =
            self.request().is_none().then(|| super::hub::store(self.router)).flatten()
        {
            return copy(&store);
        }
        copy(self.request().map_or_else(|| &*self.router.outside_spans().store, |it| &it.store))
    }

    /// Lends the store of tags, user and the like: the request's, else this thread's.
    #[inline]
    pub(crate) fn with_scope<T>(&self, work: impl FnOnce(&ContextStore) -> T) -> T {
        match self.request() {
            Some(request) => work(&request.store),
            None => work(&thread_scope::of_router(&self.router.outside_spans().store)),
        }
    }

    /// The route of the nearest span that is neither `off` nor isolated, else the default one.
    pub(crate) fn nearest_open_route(&self) -> Option<usize> {
        let mut routes =
            self.spans().filter_map(|span| span.route.as_ref()?.index_in(self.routing));
        let open =
            routes.find(|&route| !self.routing.is_closed(route) && !self.routing.inherits(route));
        open.or_else(|| self.routing.default_route())
    }

    /// Whom a direct call from `location` acts for: its own crate's route, else the spans around it.
    pub(crate) fn caller(&self, location: &'static Location<'static>) -> Option<CallerRoute<'a>> {
        let route = match self.route_override(None) {
            Some(RouteOverride::Route(route)) => route,
            Some(RouteOverride::Off) => return None,
            None => {
                let module = callers::of_call(location);
                let own = self.routing.owner(&module.path);
                // In a file that also holds an isolated route's code, a call in its span may be the
                // host's or the route's, so neither gets it.
                let neighbour = module.previous.and_then(|callsite| self.routing.lookup(callsite));
                if neighbour != own
                    && neighbour == self.enclosing_route()
                    && self.span.is_some_and(|it| it.group() != IsolationGroup::SHARED)
                    && neighbour != self.routing.default_route()
                {
                    return None;
                }
                let sends =
                    |route: &usize| matches!(self.routing.routes[*route].kind, RouteKind::Sends(_));
                match own.or_else(|| self.nearest_open_route().filter(sends)) {
                    Some(route) => route,
                    // Code without a route still speaks for the routed crates that it calls.
                    None => {
                        return self.routing.is_collecting().then_some(CallerRoute {
                            group: IsolationGroup::SHARED,
                            client: None,
                        });
                    }
                }
            }
        };
        self.routing
            .client(route)
            .map(|client| CallerRoute { group: client.group, client: Some(client) })
    }

    /// The route of the code at `location`, if that is `off` or isolated.
    pub(crate) fn closed_route_at(&self, location: &'static Location<'static>) -> Option<usize> {
        self.routing
            .owner(&callers::of_call(location).path)
            .filter(|&route| self.routing.is_closed(route))
    }

    /// The route of a request made by an HTTP client that was set up at `location`.
    pub(crate) fn route_of_client(&self, location: &'static Location<'static>) -> Option<usize> {
        self.route(
            self.route_override(None),
            || None,
            || self.closed_route_at(location).or_else(|| self.nearest_open_route()),
        )
    }

    /// Where in a trace a record for `client` lies.
    fn position(&self, client: &Client) -> (Option<Arc<Segment>>, TracePosition) {
        let in_span = self.span.and_then(|span| {
            Some((Some(span.segment.as_ref()?.current().clone()), sent_ids::position(span)?))
        });
        in_span.unwrap_or_else(|| {
            let position =
                match (self.span.and_then(|span| sent_ids::otel_ids(span)), self.request()) {
                    (Some((trace_id, span_id)), _) => {
                        TracePosition { trace_id, span_id, parent_id: None }
                    }
                    (None, Some(request)) => request.position(client),
                    (None, None) => self.router.outside_spans().position,
                };
            (None, position)
        })
    }

    /// What `client` may see of the spans and the request around the record.
    pub(crate) fn snapshot(&self, client: &Client) -> ContextSnapshot {
        let mut span_fields = Fields::default();
        let is_shared = |span: &&OpenSpan| {
            span.kind != SpanKind::Hidden
                && span.client().is_some_and(|owner| owner.group == client.group && owner.is_on())
        };
        for span in self.spans().filter(is_shared) {
            let data = lock(&span.data);
            let inherited =
                data.fields.iter().filter(|field| Roles::DATA.with(Role::Tag).has(field.role));
            inherited.for_each(|field| span_fields.push_field(field));
            if span_fields.bytes().len() > MAX_SPAN_FIELDS {
                break;
            }
        }
        let (segment, position) = self.position(client);
        ContextSnapshot {
            segment,
            is_in_request: self.request().is_some(),
            span_fields,
            scope: self.with_scope(|store| store.scope(client.group)),
            router_scope: self.router.scope(),
            ..ContextSnapshot::at(position)
        }
    }

    /// Like [`Self::snapshot`], with what only errors show.
    pub(crate) fn error_snapshot(&self, client: &Client) -> ContextSnapshot {
        ContextSnapshot {
            breadcrumbs: self.breadcrumbs(client.group),
            attachments: self
                .with_scope(|store| store.with(client.group, |own| own.attachments.clone())),
            ..self.snapshot(client)
        }
    }

    /// Sends an error that happened here.
    pub(crate) fn capture(
        &self,
        client: &Arc<Client>,
        error: CapturedError,
        hint: &Hint<'_>,
        stack: impl FnOnce() -> Stack,
    ) -> Option<EventId> {
        #[cfg(feature = "sentry-bridge")]
        let error = super::hub::apply_scope(self.router, client, error)?;
        self.router.background().retry();
        let in_panic = LoggedError::of(&error).filter(|_| client.settings.capture_panics);
        if in_panic.as_ref().is_some_and(LoggedError::repeats_panic) {
            client.count_suppressed();
            return None;
        }
        let recall = in_panic.as_ref().map(|logged| logged.recall.clone());
        let error = CapturedError { recall, ..error };
        let snapshot = || self.error_snapshot(client);
        let id = ErrorPipeline(client).capture(error, hint, self.request(), snapshot, stack)?;
        in_panic.into_iter().for_each(LoggedError::remember);
        self.with_scope(|store| store.with(client.group, |own| own.note_error(id)));
        Some(id)
    }

    /// Fails the trace for an error whose route comes later, when the request may have ended.
    pub(crate) fn note_failure(&self, client: &Arc<Client>) {
        ErrorPipeline(client).note_failure(self.position(client).0.as_deref(), self.request());
    }

    /// Tells the requests around the record of an error, so that middleware does not repeat it.
    /// One that is then dropped on purpose must not come back that way either.
    pub(crate) fn note_error(
        &self,
        group: IsolationGroup,
        error: &CapturedError,
        is_from_middleware: bool,
    ) {
        #[cfg(feature = "sentry-bridge")]
        super::hub::note_error(self.router, group, error, is_from_middleware);
        let Some(span) = self.span.filter(|_| error.level >= Level::Error) else { return };
        let is_in_handler = span.ancestors().take(2).any(|span| span.depth != Depth::Inner);
        let kind = match error.mechanism {
            Mechanism::Panic => ErrorKind::Panic,
            _ if is_from_middleware => ErrorKind::MiddlewareReport,
            _ if is_in_handler && error.report.exceptions.is_empty() => ErrorKind::HandlersMessage,
            _ => ErrorKind::Other,
        };
        let exceptions = error.report.exceptions.iter().map(|exception| exception.message.as_str());
        let texts = error.fields.text(Role::Message).into_iter().chain(exceptions);
        let texts =
            texts.filter(|text| text.len() <= MAX_COMPARED_TEXT).map(str::to_owned).collect();
        let error = Arc::new(SentError { group, kind, texts });
        for span in span.ancestors().filter(|span| span.depth == Depth::Request) {
            span.with_history(|history| history.note_error(error.clone()));
        }
    }
}

/// Whom a direct call acts for.
#[derive(Clone, Copy)]
pub(crate) struct CallerRoute<'a> {
    pub(crate) group: IsolationGroup,
    /// `None` for code that has no route.
    pub(crate) client: Option<&'a Arc<Client>>,
}
