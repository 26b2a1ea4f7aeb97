//! Gives a new span its route, and its place in a request and a trace.

use std::sync::{Arc, Mutex};

use tracing::Subscriber;
use tracing::span::{Attributes, Id, Record};
use tracing_subscriber::layer::Context;
use tracing_subscriber::registry::LookupSpan;

use super::Core;
use super::capture::{Capture, RouteName};
use super::local::{Local, View};
use super::node::{Node, Part, Progress, RouteRef};
use super::place::{Pin, Place};
use super::site::{Site, Source};
use super::spans::act_on;
use crate::client::Client;
use crate::client::profiles::Profiler;
use crate::client::request::Request;
use crate::client::traces::{Parent, Segment, Start, name_of};
use crate::config::{Filter, SpanMatch};
use crate::context::fields::Fields;
use crate::context::role::Role;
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
    let spare = local.recent.spare.take();
    let parent = local.recent.parent(
        core,
        context,
        (attributes.parent(), attributes.is_contextual()),
        Some(id),
    );
    if site.placement.is_possible || parent.is_some() {
        let place = Place { router: &core.router, routing, node: parent };
        let node = open(place, &local.view, site, attributes, id, &mut local.scratch, spare);
        spans.insert(id, node.clone());
        local.recent.remember(id, node);
    }
}

#[inline]
fn open(
    place: Place<'_>,
    view: &Arc<View>,
    site: &Site,
    attributes: &Attributes<'_>,
    id: &Id,
    fields: &mut Fields,
    spare: Option<Arc<Node>>,
) -> Arc<Node> {
    let (metadata, parent) = (attributes.metadata(), place.node);
    let mut named = RouteName::default();
    // A span that exists only for another layer's sake must not change where data goes.
    if site.roles.has(Role::Route) && site.placement.is_possible {
        attributes.record(&mut named);
    }
    let pin = place.pin(named.0.as_deref());
    if matches!(pin, Some(Pin::Route(_))) {
        place.router.expect_pins();
    }
    let home = || match site.source {
        Source::OutgoingRequest => place.enclosing_route(),
        _ => site.placement.home,
    };
    let route = place.route(pin, || None, home);
    let wants =
        route.map_or(Wants::default(), |route| place.wants(route, &site.placement, metadata));
    // A span that its route would not see leaves `inherit` as it was.
    let sets_route = wants.has(Wants::SEEN) || pin.is_some();
    let mut node = Node {
        id: id.into_u64(),
        metadata,
        parent: parent.inspect(|parent| parent.adopt_child()).cloned(),
        segment: parent.and_then(|parent| parent.segment.clone()),
        route: match sets_route {
            true => route.map(|index| RouteRef { view: view.clone(), index }),
            false => parent.and_then(|parent| parent.route.clone()),
        },
        is_pinned: pin.is_some(),
        forced: parent.and_then(|parent| parent.forced),
        part: Part::Hidden,
        starts_request: false,
        may_check_in: site.roles.has(Role::Monitor),
        ids: parent.and_then(|parent| parent.ids),
        start: None,
        thread: host::thread_id(),
        matches: span_matches(&place.routing.span_filters, attributes),
        progress: Progress::new(),
        state: Mutex::default(),
    };
    let Some(client) =
        route.filter(|_| wants.has(Wants::SEEN)).and_then(|route| place.routing.client(route))
    else {
        return Arc::new(node);
    };
    attributes.record(&mut Capture::new(fields, site, client, site.placement.home == route));
    client.scrub_for_others(fields);
    join_trace(&mut node, client, fields, wants.has(Wants::SPAN), place.router.profiler());
    let node = node.settle(fields, spare);
    act_on(Place { node: Some(&node), ..place }, client, fields);
    node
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

/// Makes a wanted span a part of its parent's segment, or the root of a new one.
#[inline]
fn join_trace(
    node: &mut Node,
    client: &Arc<Client>,
    fields: &Fields,
    passes_span_filter: bool,
    profiler: &Profiler,
) {
    let flag = |role| fields.get(role).and_then(|field| field.as_bool());
    let is_remote = fields.roles().has(Role::Trace);
    let forks = is_remote || flag(Role::Transaction) == Some(true);
    let ignored = &client.settings.ignore_spans;
    let is_timed = passes_span_filter && (ignored.is_empty() || !is_ignored(node, client, fields));
    let own_force = flag(Role::Sampled);
    node.forced = own_force.or(node.forced.filter(|_| !is_remote));

    if let Some(segment) = node.segment.as_ref().filter(|_| !forks) {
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
    start_segment(node, client, fields, is_timed, forks, profiler);
}

/// Applies `ignore_spans`, and counts what it names.
fn is_ignored(node: &Node, client: &Client, fields: &Fields) -> bool {
    let is_ignored = client.settings.ignore_spans.matches(&name_of(node.metadata, fields.iter()));
    if is_ignored && client.is_tracing() {
        client.destination.count_dropped(Reason::Ignored, Category::Span, 1);
    }
    is_ignored
}

fn start_segment(
    node: &mut Node,
    client: &Arc<Client>,
    fields: &Fields,
    is_timed: bool,
    forks: bool,
    profiler: &Profiler,
) {
    let above = node.segment.take();
    let request = match &above {
        Some(segment) if !forks => segment.request.clone(),
        Some(segment) => Arc::new(Request::with_store(segment.request.store.fork())),
        None => Arc::default(),
    };
    let parent = match &above {
        _ if fields.roles().has(Role::Trace) => Parent::Remote,
        Some(segment) => {
            Parent::Local(segment, node.parent.as_ref().and_then(|parent| parent.id_for_children()))
        }
        None => Parent::None,
    };
    let segment = Segment::start(
        client,
        Start {
            metadata: node.metadata,
            fields,
            parent,
            request,
            is_timed,
            forced: node.forced,
            profiler: Some(profiler),
        },
    );
    node.starts_request = forks || above.is_none();
    node.part = Part::Root;
    node.ids = Some((segment.root_id, segment.parent_id));
    node.start = segment.started();
    // What a health check calls is no more wanted than the check.
    node.forced = if segment.is_ignored() { Some(false) } else { node.forced };
    node.segment = Some(Arc::new(segment));
}
