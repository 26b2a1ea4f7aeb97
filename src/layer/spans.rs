//! Follows a span from its creation to its close.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use tracing::Subscriber;
use tracing::span::{Attributes, Id, Record};
use tracing_subscriber::layer::Context;
use tracing_subscriber::registry::LookupSpan;

use super::Core;
use super::capture::{Capture, RouteName};
use super::local::{self, Local, View};
use super::node::{Node, Part, Progress, RouteRef, State};
use super::place::{Pin, Place};
use super::site::Site;
use crate::client::profiles::{Profiler, Whereabouts};
use crate::client::request::Request;
use crate::client::traces::{FinishedSpan, Parent, Segment, Start, name_of, status_of};
use crate::client::{Client, monitor};
use crate::config::{Filter, SpanMatch};
use crate::context::fields::{Fields, Key};
use crate::context::role::{Role, Roles};
use crate::protocol::ids::SpanId;
use crate::protocol::outcome::{Category, Reason};
use crate::protocol::span::{Link, SpanStatus};
use crate::protocol::value::Value;
use crate::router::filters::Wants;
use crate::sys::thread::shielded;
use crate::sys::{host, lock};

const MAX_LINKS: usize = 32;
const MAX_FLAGS_PER_SPAN: usize = 10;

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
    let route = place.route(pin, || None, || site.placement.home);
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

/// Does what newly recorded fields of the span at `place` ask for.
#[inline]
fn act_on(place: Place<'_>, client: &Client, recorded: &Fields) {
    if recorded.roles().has_any(Roles::REQUEST) {
        apply_to_request(place, client, recorded);
    }
    if let Some(node) = place.node.filter(|_| recorded.roles().has(Role::Monitor)) {
        start_monitor(node, client);
    }
}

pub(super) fn apply_to_request(place: Place<'_>, client: &Client, fields: &Fields) {
    // Outside any span, a user who is mentioned once would be blamed for all that follows.
    let roles = if place.request().is_some() { Roles::REQUEST } else { Roles::of(&[Role::Flag]) };
    place.store().edit(client.realm, |scope| scope.apply(fields, roles));
    for field in fields.iter().filter(|field| field.role == Role::Flag) {
        note_flag(place, client, field.key(), &field.value());
    }
}

/// Sentry shows a span's first boolean flags as its attributes.
pub(super) fn note_flag(place: Place<'_>, client: &Client, name: &str, value: &Value) {
    const PREFIX: &str = "flag.evaluation.";
    let is_own = |node: &&Node| {
        node.start.is_some() && node.client().is_some_and(|owner| owner.realm == client.realm)
    };
    let (Some(node), Value::Bool(result)) =
        (place.node.and_then(|node| node.visible()).filter(is_own), value)
    else {
        return;
    };
    let (name, mut flag) = ([PREFIX, name].concat(), Fields::default());
    flag.push_bool(&Key::new(Role::SpanOnly, &name), *result);
    let fields = &mut lock(&node.state).fields;
    let others = fields.iter().filter(|field| field.role == Role::SpanOnly && field.name() != name);
    if others.count() < MAX_FLAGS_PER_SPAN {
        fields.update(&flag);
    }
}

fn start_monitor(node: &Node, client: &Client) {
    let Some(segment) = &node.segment else { return };
    let mut state = lock(&node.state);
    if state.monitor.is_none()
        && let Some(run) = monitor::check_in(&state.fields, segment.trace_id)
    {
        state.monitor = Some(Box::new((run.clone(), Instant::now())));
        drop(state);
        client.check_in(&run, None);
    }
}

pub(super) fn on_record(core: &Core, local: &mut Local, id: &Id, values: &Record<'_>) {
    let routing = &*local.view.0;
    let Some(node) = local.recent.get(core.spans.get(), id) else { return };
    node.matches.iter().for_each(|(_, found)| _ = shielded(|| found.record(values)));
    let Some(client) = node.client().filter(|client| node.part != Part::Hidden && client.is_on())
    else {
        return;
    };
    let (site, recorded) = (local.sites.get(core, routing, node.metadata), &mut local.scratch);
    values.record(&mut Capture::new(recorded, site, client, false));
    client.scrub_for_others(recorded);
    let mut state = lock(&node.state);
    state.fields.update(recorded);
    if let Some(segment) = node
        .segment
        .as_ref()
        .filter(|_| node.part == Part::Root && recorded.roles().has_any(Roles::NAMING))
    {
        segment.rename(&state.fields);
    }
    drop(state);
    act_on(Place { router: &core.router, routing, node: Some(node) }, client, recorded);
}

pub(super) fn on_follows_from(core: &Core, id: &Id, follows: &Id) {
    let spans = core.spans.get();
    let Some((node, earlier)) =
        spans.get(id).filter(|node| node.start.is_some()).zip(spans.get(follows))
    else {
        return;
    };
    let (Some(position), Some(segment)) = (earlier.position(), &earlier.segment) else { return };
    let links = &mut lock(&node.state).links;
    if links.len() < MAX_LINKS {
        links.push(Link {
            trace_id: position.trace_id,
            span_id: position.span_id,
            sampled: segment.is_recording(),
        });
    }
}

/// Publishes the span that this thread is in, now that it has entered or left one.
#[inline]
pub(super) fn tell_profiler<S: Subscriber + for<'a> LookupSpan<'a>>(
    core: &Arc<Core>,
    context: &Context<'_, S>,
) {
    if core.router.profiler().follows_spans() {
        local::with(core, |local| {
            let current = local.recent.parent(core, context, (None, true), None);
            Profiler::publish(current.map_or(Whereabouts::Outside, |node| node.whereabouts()));
        });
    }
}

#[inline]
pub(super) fn on_close(core: &Arc<Core>, id: &Id) {
    if let Some(node) = core.spans.get().remove(id) {
        local::guarded(|| {
            close(core, &node);
            local::retire(core, id, node);
        });
    }
}

fn close(core: &Core, node: &Node) {
    let (State { fields, links, monitor }, left_at, has_failed) = node.close();
    let Some(segment) = &node.segment else { return };
    if let Some((monitor, client)) = monitor.zip(node.client()) {
        let has_succeeded = status_of(fields.iter(), has_failed) == SpanStatus::Ok;
        client.check_in(&monitor.0, Some((monitor.1.elapsed(), has_succeeded)));
    }
    match (node.start.zip(node.ids), node.part) {
        (Some((start, (id, parent_id))), part) => {
            let end = left_at.or_else(|| segment.now()).unwrap_or(start);
            let span = FinishedSpan {
                metadata: node.metadata,
                id,
                parent_id,
                start,
                end,
                has_failed,
                thread: node.thread,
                links,
            };
            if part == Part::Root {
                segment.finish_root(span, fields, core.router.scope());
            } else {
                segment.finish_child(span, &fields, || core.router.scope());
            }
        }
        (None, Part::Root) => segment.skip_root(),
        (None, Part::Child) => segment.skip_child(),
        (None, Part::Context | Part::Hidden) => {}
    }
    if node.starts_request {
        segment.request.end();
    }
}
