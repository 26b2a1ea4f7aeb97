//! Gives a new span its route, and its place in a request and a trace.

use std::sync::{Arc, Mutex};

use tracing::Subscriber;
use tracing::span::{Attributes, Id, Record};
use tracing_subscriber::layer::Context;
use tracing_subscriber::registry::LookupSpan;

use super::capture::{Capture, RouteName};
use super::exchange::Handler;
use super::local::{Local, View};
use super::node::{Depth, Node, Part, Progress, RouteRef};
use super::place::{Pin, Place};
use super::prefilled::Prefilled;
use super::site::{Site, Source};
use super::spans::act_on;
use super::{Core, last_failure};
use crate::client::Client;
use crate::client::profiles::Profiler;
use crate::client::request::Request;
use crate::client::traces::{Parent, Segment, Start, name_of};
use crate::config::{Filter, SpanMatch};
use crate::context::fields::Fields;
use crate::context::role::{Role, Roles};
use crate::protocol::ids::SpanId;
use crate::protocol::outcome::{Category, Reason};
use crate::router::filters::Wants;
use crate::sys::host;
use crate::sys::thread::shielded;

#[inline]
pub(super) fn on_new<S: Subscriber + for<'a> LookupSpan<'a>>(
    core: &Core,
    local: &mut Local,
    attributes: &Attributes<'_>,
    id: &Id,
    context: &Context<'_, S>,
) {
    let (routing, spans) = (&*local.view.0, core.spans.get());
    let site = local.sites.get(core, routing, attributes.metadata());
    let prefilled = site.source.is_prefilled().then(Prefilled::pending).flatten();
    let spare = local.recent.spare.take();
    let named_parent = (attributes.parent(), attributes.is_contextual());
    let parent = local.recent.parent(core, context, named_parent, Some(id));
    if site.is_followed() || parent.is_some() {
        let place = Place { router: &core.router, routing, node: parent };
        let span =
            NewSpan { place, view: &local.view, site, attributes, prefilled: prefilled.as_deref() };
        let node = span.open(id, &mut local.scratch, spare);
        spans.insert(id, node.clone());
        local.recent.remember(id, node);
    }
}

struct NewSpan<'a> {
    /// Its parent's place.
    place: Place<'a>,
    view: &'a Arc<View>,
    site: &'a Site,
    attributes: &'a Attributes<'a>,
    prefilled: Option<&'a Prefilled>,
}

impl NewSpan<'_> {
    #[inline]
    fn open(&self, id: &Id, fields: &mut Fields, spare: Option<Arc<Node>>) -> Arc<Node> {
        let Self { place, site, attributes, .. } = *self;
        let (metadata, parent) = (attributes.metadata(), place.node);
        let own_pin = self.own_pin();
        let pin = own_pin.or_else(|| place.pin(None));
        let home = || match self.prefilled.and_then(|values| values.caller) {
            Some(caller) => place.route_of_client(caller),
            None => site.placement.home,
        };
        let route = place.route(pin, || None, home);
        let wants =
            route.map_or(Wants::default(), |route| place.wants(route, &site.placement, metadata));
        let route_ref = |index| RouteRef { view: self.view.clone(), index };
        // A span that its route would not see leaves `inherit` as it was.
        let sets_route = wants.has(Wants::SEEN) || pin.is_some();
        let mut node = Node {
            id: id.into_u64(),
            metadata,
            parent: parent.inspect(|parent| parent.adopt_child()).cloned(),
            request: parent.and_then(|parent| parent.request.clone()),
            segment: parent.and_then(|parent| parent.segment.clone()),
            route: match sets_route {
                true => route.map(route_ref),
                false => parent.and_then(|parent| parent.route.clone()),
            },
            is_pinned: pin.is_some(),
            forced: parent.and_then(|parent| parent.forced),
            part: Part::Hidden,
            depth: Depth::Inner,
            starts_request: false,
            is_middleware: site.placement.is_middleware,
            may_be_request: site.may_be_request,
            may_check_in: site.roles.has(Role::Monitor),
            ids: parent.and_then(|parent| parent.ids),
            start: None,
            thread: host::thread_id(),
            matches: span_matches(&place.routing.span_filters, attributes),
            progress: Progress::new(),
            state: Mutex::default(),
        };

        let client =
            route.filter(|_| wants.has(Wants::SEEN)).and_then(|it| place.routing.client(it));
        self.read_fields(client, route, fields);
        let joins_request = self.join_request(&mut node, fields, client.is_some());
        node.depth = self.depth(&node);
        let replaced = (joins_request && site.source == Source::ServedRequest)
            .then(|| self.replaced())
            .flatten();
        match client {
            Some(client) => {
                let is_timed = wants.has(Wants::SPAN);
                join_trace(&mut node, client, fields, is_timed, replaced, place.router.profiler());
            }
            None => pass_on_trace(&mut node, fields),
        }
        if let Some(replaced) = replaced.filter(|_| client.is_some() || own_pin.is_some()) {
            replaced.give_way_to(node.segment.as_ref().filter(|_| client.is_some()));
        }

        let node = node.settle(fields, spare);
        let has_own_route = site.placement.has_own_route && !site.placement.is_middleware;
        if own_pin.is_some() || has_own_route && site.is_followed() {
            let segment = node.segment.clone().filter(|_| node.part == Part::Root);
            node.note_as_handler(|| Handler { route: route.map(route_ref), metadata, segment });
        }
        let place = Place { node: Some(&node), ..place };
        if let Some(head) = self.prefilled.and_then(|values| values.request.as_ref())
            && (client.is_some() || route.is_none() && pin.is_none())
        {
            place
                .with_scope(|store| store.edit(node.realm(), |it| it.request = Some(head.clone())));
        }
        client.inspect(|client| act_on(place, client, fields));
        node
    }

    /// What its own `sentry.route` chooses.
    #[inline]
    fn own_pin(&self) -> Option<Pin> {
        let mut named = RouteName::default();
        // A span that exists only for another layer's sake must not change where data goes.
        if self.site.roles.has(Role::Route) && self.site.placement.is_possible {
            self.attributes.record(&mut named);
        }
        let name = named.0.as_deref().or(self.prefilled.and_then(|it| it.route.as_deref()));
        let pin = self.place.pin_by_name(name?)?;
        if pin != Pin::Off {
            self.place.router.expect_pins();
        }
        Some(pin)
    }

    /// A span that no route wants is read only if it may describe a request or begin one.
    #[inline]
    fn read_fields(&self, client: Option<&Arc<Client>>, route: Option<usize>, fields: &mut Fields) {
        let site = self.site;
        fields.clear();
        let may_begin_request = site.may_be_request || site.roles.has_any(Roles::FORKING);
        let scrubber = match client {
            Some(client) => &client.scrubber,
            None if site.placement.marks_request && may_begin_request => {
                &self.place.routing.scrubber
            }
            None => return,
        };
        let is_home = client.is_some() && site.placement.home == route;
        self.attributes.record(&mut Capture::new(fields, site, scrubber, is_home));
        self.prefilled.inspect(|values| fields.update(&values.fields));
        client.inspect(|client| client.scrub_for_others(fields));
    }

    /// Begins a request if this span does. Returns whether it is further middleware of one instead.
    #[inline]
    fn join_request(&self, node: &mut Node, fields: &Fields, is_wanted: bool) -> bool {
        let site = self.site;
        let above = node.request.as_ref();
        let is_at_top = self.place.node.is_some_and(|parent| parent.depth != Depth::Inner);
        let joins = above.is_some_and(|request| match site.source {
            // A second `ServerLayer` span further down is a request of its own, made in-process.
            Source::ServedRequest => {
                let mut spans = self.spans_of_request();
                spans.any(|it| it.may_be_request && it.starts_request)
                    && (request.claim_for_server_layer() || is_at_top && self.is_in_server_layer())
            }
            _ => site.opens_request && is_at_top && request.is_served(),
        });
        let begins = match above {
            Some(_) => !joins && (site.opens_request || forks(fields)),
            None => is_wanted || site.placement.marks_request,
        };
        if begins {
            last_failure::forget();
            let store = above.map(|request| request.store.fork()).unwrap_or_default();
            let request = Request::new(store);
            if site.source == Source::ServedRequest {
                request.claim_for_server_layer();
            } else if site.describes_request || site.placement.is_middleware {
                request.mark_served();
            }
            (node.request, node.starts_request) = (Some(Arc::new(request)), true);
        }
        joins
    }

    /// The spans above it, up to the one that began their request.
    fn spans_of_request(&self) -> impl Iterator<Item = &Node> {
        let first = self.place.node.map(|parent| &**parent);
        std::iter::successors(first, |node| node.parent.as_deref().filter(|_| !node.starts_request))
    }

    fn is_in_server_layer(&self) -> bool {
        self.spans_of_request().any(|node| crate::router::routing::is_served_request(node.metadata))
    }

    /// The transaction that outer middleware began for the request that `ServerLayer` now serves.
    fn replaced(&self) -> Option<&Segment> {
        let root = self.spans_of_request().find(|it| it.may_be_request && it.part == Part::Root)?;
        root.segment.as_deref()
    }

    #[inline]
    fn depth(&self, node: &Node) -> Depth {
        let (site, placement) = (self.site, &self.site.placement);
        let is_at_top = self.place.node.is_some_and(|parent| parent.depth != Depth::Inner);
        let is_served = || node.request.as_ref().is_some_and(|request| request.is_served());
        let is_like_middleware = site.describes_request && !placement.has_own_route && is_served();
        if node.starts_request {
            Depth::Request
        } else if is_at_top
            && (placement.is_middleware || is_like_middleware || !site.is_followed())
        {
            Depth::Middleware
        } else if site.is_followed() && (placement.is_middleware || site.describes_request) {
            Depth::Request
        } else {
            Depth::Inner
        }
    }
}

/// Whether these fields ask for a request and a transaction of their own.
#[inline]
fn forks(fields: &Fields) -> bool {
    fields.roles().has(Role::Trace) || flag(fields, Role::Transaction) == Some(true)
}

#[inline]
fn flag(fields: &Fields, role: Role) -> Option<bool> {
    fields.get(role)?.as_bool()
}

fn span_matches(
    filters: &[Arc<Filter>],
    attributes: &Attributes<'_>,
) -> Box<[(Arc<Filter>, SpanMatch)]> {
    if filters.is_empty() {
        return Box::default();
    }
    let matches = filters
        .iter()
        .filter_map(|filter| Some((filter.clone(), filter.match_span(attributes.metadata())?)));
    matches
        .inspect(|(_, found)| _ = shielded(|| found.record(&Record::new(attributes.values()))))
        .collect()
}

/// Lets the spans below an unwanted one continue the trace that came with it.
fn pass_on_trace(node: &mut Node, fields: &Fields) {
    if let Some(request) = node.request.as_ref().filter(|_| fields.roles().has(Role::Trace)) {
        request
            .continue_trace(fields.filtered(|it| matches!(it.role, Role::Trace | Role::Baggage)));
        if node.starts_request {
            (node.segment, node.ids, node.forced) = (None, None, None);
        }
    }
}

/// Makes a wanted span a part of its parent's segment, or the root of a new one.
#[inline]
fn join_trace(
    node: &mut Node,
    client: &Arc<Client>,
    fields: &Fields,
    passes_span_filter: bool,
    replaces: Option<&Segment>,
    profiler: &Profiler,
) {
    let is_remote = fields.roles().has(Role::Trace);
    let ignored = &client.settings.ignore_spans;
    let is_timed = passes_span_filter && (ignored.is_empty() || !is_ignored(node, client, fields));
    node.forced = flag(fields, Role::Sampled).or(node.forced.filter(|_| !is_remote));

    if let Some(segment) = node.segment.as_ref().filter(|_| !forks(fields)) {
        if !is_timed {
            node.part = Part::Context;
            return;
        }
        let continues = segment.takes_spans_of(client)
            && node.forced.is_none_or(|forced| segment.sampled() == Some(forced))
            && !(segment.is_untraced() && client.is_tracing());
        if continues {
            node.part = Part::Child;
            node.ids = Some((SpanId::random(), node.ids.map(|(parent_id, _)| parent_id)));
            node.start = segment.now();
            return;
        }
    }

    let Some(request) = node.request.clone() else { return };
    let above = node.segment.take();
    let parent = match &above {
        _ if is_remote => Parent::Remote,
        Some(segment) => {
            let parent_id = node.parent.as_ref().and_then(|parent| parent.id_for_children());
            Parent::Local(segment.current(), parent_id)
        }
        None => Parent::None,
    };
    let (metadata, forced, profiler) = (node.metadata, node.forced, Some(profiler));
    let start = Start { metadata, fields, parent, request, replaces, is_timed, forced, profiler };
    let segment = Segment::start(client, start);
    node.part = Part::Root;
    node.ids = Some((segment.root_id, segment.parent_id));
    node.start = segment.started();
    // What a health check calls is no more wanted than the check.
    node.forced = if segment.is_ignored() { Some(false) } else { node.forced };
    node.segment = Some(Arc::new(segment));
}

/// Applies `ignore_spans`, and counts what it names.
fn is_ignored(node: &Node, client: &Client, fields: &Fields) -> bool {
    let is_ignored = client.settings.ignore_spans.matches(&name_of(node.metadata, fields.iter()));
    if is_ignored && client.is_tracing() {
        client.destination.count_dropped(Reason::Ignored, Category::Span, 1);
    }
    is_ignored
}
