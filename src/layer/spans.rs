//! Follows an open span: what it records, whom it follows from, and its close.

use std::sync::Arc;
use std::time::Instant;

use tracing::Subscriber;
use tracing::span::{Id, Record};
use tracing_subscriber::layer::Context;
use tracing_subscriber::registry::LookupSpan;

use super::Core;
use super::capture::Capture;
use super::local::{self, Local};
use super::node::{Node, Part, State};
use super::place::Place;
use crate::client::profiles::{Profiler, Whereabouts};
use crate::client::traces::{FinishedSpan, Segment, status_of};
use crate::client::{Client, monitor};
use crate::context::conventions;
use crate::context::fields::{Fields, Key};
use crate::context::role::{Role, Roles};
use crate::context::store::Realm;
use crate::protocol::span::{Link, SpanStatus};
use crate::protocol::time::Timestamp;
use crate::protocol::value::Value;
use crate::sys::lock;
use crate::sys::thread::shielded;

const MAX_LINKS: usize = 32;
const MAX_FLAGS_PER_SPAN: usize = 10;

/// Does what newly recorded fields of the span at `place` ask for.
#[inline]
pub(super) fn act_on(place: Place<'_>, client: &Client, recorded: &Fields) {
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
    place.with_scope(|store| store.edit(client.realm, |scope| scope.apply(fields, roles)));
    for field in fields.iter().filter(|field| field.role == Role::Flag) {
        note_flag(place, client.realm, field.key(), &field.value());
    }
}

/// Sentry shows a span's first boolean flags as its attributes.
pub(super) fn note_flag(place: Place<'_>, realm: Realm, name: &str, value: &Value) {
    const PREFIX: &str = "flag.evaluation.";
    let is_own = |node: &&Node| node.start.is_some() && node.realm() == realm;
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
    let client = node.client().filter(|client| node.part != Part::Hidden && client.is_on());
    let scrubber = match client {
        Some(client) => &client.scrubber,
        // Middleware records the status and the error here, whether or not a route wants its span.
        None if node.part == Part::Hidden && node.may_be_request => &routing.scrubber,
        None => return,
    };
    let (site, recorded) = (local.sites.get(core, routing, node.metadata), &mut local.scratch);
    values.record(&mut Capture::new(recorded, site, scrubber, false));
    client.inspect(|client| client.scrub_for_others(recorded));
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
    let place = Place { router: &core.router, routing, node: Some(node) };
    client.inspect(|client| act_on(place, client, recorded));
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
            let buffer = close(core, &node);
            local::retire(core, id, node, buffer);
        });
    }
}

/// Gives back the buffer of its fields, if it took that and is done with it.
#[inline]
fn close(core: &Core, node: &Node) -> Option<Fields> {
    let (State { fields, links, monitor, exchange }, left_at, has_failed) = node.close();
    // A framework may record a failed status and log nothing.
    if let Some(handlers) = exchange.and_then(|exchange| exchange.handler?.segment)
        && let Some(status) = conventions::response_status(fields.iter())
        && handlers.client.counts_as_failure(status)
    {
        handlers.fail(status.span_status());
    }
    let status = if has_failed { SpanStatus::InternalError } else { SpanStatus::Ok };
    let state = State { fields, links, monitor, exchange: None };
    let buffer = node
        .segment
        .as_ref()
        .and_then(|segment| finish(core, node, segment, state, left_at, status));
    if let Some(request) = node.request.as_ref().filter(|_| node.starts_request) {
        request.end();
    }
    buffer
}

#[inline]
fn finish(
    core: &Core,
    node: &Node,
    segment: &Arc<Segment>,
    state: State,
    left_at: Option<Timestamp>,
    status: SpanStatus,
) -> Option<Fields> {
    let State { fields, links, monitor, .. } = state;
    let mut buffer = None;
    if let Some((monitor, client)) = monitor.zip(node.client()) {
        let has_succeeded = status_of(fields.iter(), status) == SpanStatus::Ok;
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
                status,
                thread: node.thread,
                links,
            };
            if part == Part::Root {
                let is_under_middleware = segment.request.is_served()
                    || node.route.as_ref().is_some_and(|route| route.view.0.has_seen_middleware());
                segment.finish_root(
                    span,
                    fields,
                    core.router.scope(),
                    is_under_middleware && !node.starts_request,
                );
            } else {
                segment.finish_child(span, &fields, || core.router.scope());
                buffer = Some(fields);
            }
        }
        (None, Part::Root) => segment.skip_root(),
        (None, Part::Child) => segment.skip_child(),
        (None, Part::Context | Part::Hidden) => {}
    }

    buffer
}
