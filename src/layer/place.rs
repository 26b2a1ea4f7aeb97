//! Where a record happens: picks its route, and gathers what lies around it.

use std::sync::Arc;

use tracing::Metadata;
use tracing::level_filters::LevelFilter;

use super::node::{Node, Part};
use crate::client::Client;
use crate::client::errors::{Raised, Scene};
use crate::client::request::{Request, Surroundings};
use crate::config::hooks::Hint;
use crate::context::fields::Fields;
use crate::context::role::{Role, Roles};
use crate::context::store::Store;
use crate::protocol::ids::EventId;
use crate::router::filters::Wants;
use crate::router::routing::{Placement, Routing};
use crate::router::shared::Shared;
use crate::stacktrace::{self, Stack};
use crate::sys::lock;

/// The most bytes of span fields that one error or log inherits; the outermost go first.
const MAX_SPAN_FIELDS: usize = 64 * 1024;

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

    fn pin_by_name(&self, name: &str) -> Option<Pin> {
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
        Some(&self.node?.segment.as_ref()?.request)
    }

    #[inline]
    pub(crate) fn store(&self) -> &'a Store {
        self.request().map_or_else(|| &self.router.ambient().store, |request| &request.store)
    }

    /// The client that a call which names no target acts for.
    pub(crate) fn client(&self) -> Option<&'a Arc<Client>> {
        self.routing.client(self.route(self.pin(None), || None, || self.enclosing_route())?)
    }

    /// Whether this place is directly in `span`, and its route wants that span.
    #[cfg(feature = "tower")]
    pub(crate) fn follows(&self, span: &tracing::Span) -> bool {
        let node = self.node.filter(|node| node.part != Part::Hidden);
        node.zip(span.id()).is_some_and(|(node, id)| node.id == id.into_u64())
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
        Surroundings {
            segment: self.node.and_then(|node| node.segment.clone()),
            position: self
                .node
                .and_then(|node| node.position())
                .unwrap_or_else(|| self.router.ambient().position),
            span_fields,
            scope: self.store().scope(client.realm),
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
        self.store().set_last_event(id);
        Some(id)
    }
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

    fn store(&self) -> &Store {
        self.place.store()
    }

    fn stack(&self) -> Stack {
        match self.stack {
            StackSource::Above(boundary) => stacktrace::capture(boundary),
            StackSource::Taken(stack) => stack.clone(),
        }
    }
}
