//! Where a record happens: picks its route, and gathers what lies around it.

use std::sync::Arc;

use tracing::Metadata;
use tracing::level_filters::LevelFilter;

use super::exchange::{ErrorKind, SentError};
use super::node::{Depth, Node, Part};
use super::{callers, thread_scope};
use crate::client::Client;
use crate::client::errors::{Raised, Scene};
use crate::client::request::{Request, Surroundings};
use crate::client::traces::Segment;
use crate::config::hooks::Hint;
use crate::context::fields::Fields;
use crate::context::role::{Role, Roles};
use crate::context::store::{Realm, Store};
use crate::context::trail::Trail;
use crate::protocol::attachment::Attachment;
use crate::protocol::event::Mechanism;
use crate::protocol::ids::EventId;
use crate::protocol::level::Level;
use crate::protocol::span::TracePosition;
use crate::router::filters::Wants;
use crate::router::routing::{Kind, Placement, Routing};
use crate::router::shared::Shared;
use crate::stacktrace::{self, Stack};
use crate::sys::lock;
use std::panic::Location;

/// The most bytes of span fields that one error or log inherits; the outermost go first.
const MAX_SPAN_FIELDS: usize = 64 * 1024;
/// A longer text is not remembered for comparing errors.
const MAX_COMPARED_TEXT: usize = 2048;

#[derive(Clone, Copy)]
pub(crate) struct Place<'a> {
    pub(super) router: &'a Shared,
    pub(super) routing: &'a Routing,
    pub(super) node: Option<&'a Arc<Node>>,
}

/// What a `sentry.route` field chose.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Pin {
    Route(usize),
    Off,
}

impl<'a> Place<'a> {
    /// The first routing rule: the record's own `sentry.route`, else that of a span around it.
    #[inline]
    pub(super) fn pin(&self, named: Option<&str>) -> Option<Pin> {
        named.and_then(|name| self.pin_by_name(name)).or_else(|| {
            match &self.node.filter(|node| node.is_pinned)?.route {
                Some(route) => self.host(route.index_in(self.routing)?).map(Pin::Route),
                None => Some(Pin::Off),
            }
        })
    }

    pub(super) fn pin_by_name(&self, name: &str) -> Option<Pin> {
        if name.trim().eq_ignore_ascii_case("off") {
            return Some(Pin::Off);
        }
        let Some(route) = self.routing.named(name) else {
            self.router.note_unknown_name(name);
            return None;
        };
        self.routing.routes[route].note_match();
        self.host(route).map(Pin::Route)
    }

    /// The route that takes the data of `route`: itself, unless it inherits.
    #[inline]
    pub(super) fn host(&self, route: usize) -> Option<usize> {
        if self.routing.inherits(route) { self.enclosing_route() } else { Some(route) }
    }

    /// The route of the span around the record, else the fallback.
    pub(super) fn enclosing_route(&self) -> Option<usize> {
        let enclosing = self.node.and_then(|node| node.route.as_ref()?.index_in(self.routing));
        enclosing.filter(|&route| !self.routing.inherits(route)).or(self.routing.fallback)
    }

    /// Applies the routing rules in their order. `claimant` and `home` are asked for as needed.
    #[inline]
    pub(super) fn route(
        &self,
        pin: Option<Pin>,
        claimant: impl FnOnce() -> Option<usize>,
        home: impl FnOnce() -> Option<usize>,
    ) -> Option<usize> {
        match pin {
            Some(Pin::Route(route)) => Some(route),
            Some(Pin::Off) => None,
            None => self.host(claimant().or_else(home)?),
        }
    }

    #[inline]
    pub(super) fn wants(
        &self,
        route: usize,
        placement: &Placement,
        metadata: &Metadata<'_>,
    ) -> Wants {
        placement.wants.filter(|_| placement.home == Some(route)).unwrap_or_else(|| {
            let in_scope =
                |filter: &_| self.node.map_or(LevelFilter::OFF, |node| node.level_in_scope(filter));
            self.routing.wants(route, placement.home, metadata, in_scope)
        })
    }

    #[inline]
    pub(super) fn request(&self) -> Option<&'a Request> {
        self.node?.request.as_deref()
    }

    /// Where breadcrumbs go: to the request, else to the router.
    #[inline]
    pub(super) fn trail_store(&self) -> &'a Store {
        self.request().map_or_else(|| &*self.router.ambient().store, |request| &request.store)
    }

    /// Lends the store of tags, user and the like: the request's, else this thread's.
    #[inline]
    pub(super) fn with_scope<T>(&self, work: impl FnOnce(&Store) -> T) -> T {
        match self.request() {
            Some(request) => work(&request.store),
            None => work(&thread_scope::of_router(&self.router.ambient().store)),
        }
    }

    /// The route of the nearest span that is neither `off` nor isolated, else the default one.
    pub(super) fn nearest_open_route(&self) -> Option<usize> {
        let spans = self.node.into_iter().flat_map(|node| node.lineage());
        let mut routes = spans.filter_map(|node| node.route.as_ref()?.index_in(self.routing));
        let open =
            routes.find(|&route| !self.routing.is_closed(route) && !self.routing.inherits(route));
        open.or_else(|| self.routing.default_route())
    }

    /// Whom a direct call from `location` acts for: its own crate's route, else the spans around it.
    pub(super) fn caller(&self, location: &'static Location<'static>) -> Option<Caller<'a>> {
        let route = match self.pin(None) {
            Some(Pin::Route(route)) => route,
            Some(Pin::Off) => return None,
            None => {
                let module = callers::of_call(location);
                let own = self.routing.owner(&module.path);
                // In a file that also holds an isolated route's code, a call in its span may be either's.
                let neighbour = module.previous.and_then(|callsite| self.routing.lookup(callsite));
                if neighbour != own
                    && neighbour == self.enclosing_route()
                    && self.node.is_some_and(|it| it.realm() != Realm::SHARED)
                    && neighbour != self.routing.default_route()
                {
                    return None;
                }
                let sends =
                    |route: &usize| matches!(self.routing.routes[*route].kind, Kind::Sends(_));
                match own.or_else(|| self.nearest_open_route().filter(sends)) {
                    Some(route) => route,
                    // Code without a route still speaks for the routed crates that it calls.
                    None => {
                        return self
                            .routing
                            .is_collecting()
                            .then_some(Caller { realm: Realm::SHARED, client: None });
                    }
                }
            }
        };
        self.routing
            .client(route)
            .map(|client| Caller { realm: client.realm, client: Some(client) })
    }

    /// The route of the code at `location`, if that is `off` or isolated.
    pub(super) fn closed_route_at(&self, location: &'static Location<'static>) -> Option<usize> {
        self.routing
            .owner(&callers::of_call(location).path)
            .filter(|&route| self.routing.is_closed(route))
    }

    /// The route of a request made by an HTTP client that was set up at `location`.
    pub(super) fn route_of_client(&self, location: &'static Location<'static>) -> Option<usize> {
        self.route(
            self.pin(None),
            || None,
            || self.closed_route_at(location).or_else(|| self.nearest_open_route()),
        )
    }

    /// Where in a trace a record for `client` lies.
    fn position(&self, client: &Client) -> (Option<Arc<Segment>>, TracePosition) {
        let in_span = self.node.and_then(|node| {
            Some((Some(node.segment.as_ref()?.current().clone()), node.position()?))
        });
        in_span.unwrap_or_else(|| {
            (
                None,
                self.request().map_or_else(
                    || self.router.ambient().position,
                    |request| request.position(client),
                ),
            )
        })
    }

    /// What `client` may see of the spans and the request around this place.
    pub(super) fn surroundings(&self, client: &Client) -> Surroundings {
        let mut span_fields = Fields::default();
        let is_shared = |node: &&Node| {
            node.part != Part::Hidden
                && node.client().is_some_and(|owner| owner.realm == client.realm && owner.is_on())
        };
        for node in self.node.into_iter().flat_map(|node| node.lineage()).filter(is_shared) {
            let state = lock(&node.state);
            let inherited =
                state.fields.iter().filter(|field| Roles::DATA.with(Role::Tag).has(field.role));
            inherited.for_each(|field| span_fields.push_field(field));
            if span_fields.bytes().len() > MAX_SPAN_FIELDS {
                break;
            }
        }
        let (segment, position) = self.position(client);
        Surroundings {
            segment,
            is_in_request: self.request().is_some(),
            position,
            span_fields,
            scope: self.with_scope(|store| store.scope(client.realm)),
            router_scope: self.router.scope(),
        }
    }

    /// Sends an error that happened here.
    pub(super) fn capture(
        &self,
        client: &Arc<Client>,
        raised: Raised,
        hint: &Hint<'_>,
        stack: StackSource<'_>,
    ) -> Option<EventId> {
        let id = client.capture_error(raised, hint, &ErrorScene { place: *self, client, stack })?;
        self.with_scope(|store| store.with(client.realm, |own| own.last_event = Some(id)));
        Some(id)
    }

    /// Tells the requests around this place of an error, so that middleware does not repeat it.
    /// One that is then dropped on purpose must not come back that way either.
    pub(super) fn note_error(&self, realm: Realm, raised: &Raised, is_from_middleware: bool) {
        let Some(node) = self.node.filter(|_| raised.level >= Level::Error) else { return };
        let is_in_handler = node.lineage().take(2).any(|node| node.depth != Depth::Inner);
        let kind = match raised.mechanism {
            Mechanism::Panic => ErrorKind::Panic,
            _ if is_from_middleware => ErrorKind::MiddlewareReport,
            _ if is_in_handler && raised.report.exceptions.is_empty() => ErrorKind::HandlersMessage,
            _ => ErrorKind::Other,
        };
        let exceptions =
            raised.report.exceptions.iter().map(|exception| exception.message.as_str());
        let texts = raised.fields.text(Role::Message).into_iter().chain(exceptions);
        let texts =
            texts.filter(|text| text.len() <= MAX_COMPARED_TEXT).map(str::to_owned).collect();
        let error = Arc::new(SentError { realm, kind, texts });
        for node in node.lineage().filter(|node| node.depth == Depth::Request) {
            node.with_exchange(|exchange| exchange.note_error(error.clone()));
        }
    }
}

/// Whom a direct call acts for.
#[derive(Clone, Copy)]
pub(super) struct Caller<'a> {
    pub(super) realm: Realm,
    /// `None` for code that has no route.
    pub(super) client: Option<&'a Arc<Client>>,
}

pub(super) enum StackSource<'a> {
    /// To be captured, from the frame that holds this address outwards.
    Above(usize),
    Taken(&'a Stack),
}

struct ErrorScene<'a> {
    place: Place<'a>,
    client: &'a Client,
    stack: StackSource<'a>,
}

impl Scene for ErrorScene<'_> {
    fn request(&self) -> Option<&Request> {
        self.place.request()
    }

    fn surroundings(&self) -> Surroundings {
        self.place.surroundings(self.client)
    }

    fn trail_and_attachments(&self) -> (Trail, Vec<Attachment>) {
        let realm = self.client.realm;
        let attachments =
            self.place.with_scope(|store| store.with(realm, |own| own.attachments.clone()));
        (self.place.trail_store().with(realm, |own| own.trail.clone()), attachments)
    }

    fn stack(&self) -> Stack {
        match self.stack {
            StackSource::Above(boundary) => stacktrace::capture(boundary),
            StackSource::Taken(stack) => stack.clone(),
        }
    }
}
