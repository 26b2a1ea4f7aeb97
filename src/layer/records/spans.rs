//! Follows an open span: what it records, and whom it follows from.

use std::sync::Arc;

use std::time::Instant;

use tracing::Subscriber;
use tracing::span::{Id, Record};
use tracing_subscriber::layer::Context;
use tracing_subscriber::registry::LookupSpan;

use super::context::RecordContext;
use super::visitor::FieldVisitor;
use crate::client::profiles::Profiler;

use crate::client::{Client, monitor};
use crate::context::{Fields, IsolationGroup, Key, Role, Roles};
use crate::layer::state::layer_state::LayerState;
use crate::layer::state::open_span::{OpenSpan, SpanKind};
use crate::layer::state::sent_ids;
use crate::layer::state::thread_cache::{self, ThreadCache};
use crate::protocol::{Link, Value};
use crate::sys::lock;
use crate::sys::thread::shielded;

const MAX_LINKS: usize = 32;
const MAX_FLAGS_PER_SPAN: usize = 10;

/// Does what newly recorded fields of the span in `context` ask for.
#[inline]
pub(crate) fn act_on(context: RecordContext<'_>, client: &Client, recorded: &Fields) {
    if recorded.roles().has_any(Roles::REQUEST) {
        apply_to_request(context, client, recorded);
    }
    if let Some(span) = context.span.filter(|_| recorded.roles().has(Role::Monitor)) {
        start_monitor(span, client);
    }
}

pub(crate) fn apply_to_request(context: RecordContext<'_>, client: &Client, fields: &Fields) {
    // Outside any span, a user who is mentioned once would be blamed for all that follows.
    let roles = if context.request().is_some() { Roles::REQUEST } else { Roles::of(&[Role::Flag]) };
    context.with_scope(|store| store.edit(client.group, |scope| scope.apply(fields, roles)));
    for field in fields.iter().filter(|field| field.role == Role::Flag) {
        note_flag(context, client.group, field.key(), &field.value());
    }
}

/// Sentry shows a span's first boolean flags as its attributes.
pub(crate) fn note_flag(
    context: RecordContext<'_>,
    group: IsolationGroup,
    name: &str,
    value: &Value,
) {
    const PREFIX: &str = "flag.evaluation.";
    let is_own = |span: &&OpenSpan| span.start.is_some() && span.group() == group;
    let (Some(span), Value::Bool(result)) =
        (context.span.and_then(|span| span.visible()).filter(is_own), value)
    else {
        return;
    };
    let (name, mut flag) = ([PREFIX, name].concat(), Fields::default());
    flag.push_bool(&Key::new(Role::SpanOnly, &name), *result);
    let fields = &mut lock(&span.data).fields;
    let others = fields.iter().filter(|field| field.role == Role::SpanOnly && field.name() != name);
    if others.count() < MAX_FLAGS_PER_SPAN {
        fields.update(&flag);
    }
}

fn start_monitor(span: &OpenSpan, client: &Client) {
    let Some(segment) = &span.segment else { return };
    let mut data = lock(&span.data);
    if data.monitor.is_none()
        && let Some(run) = monitor::check_in(&data.fields, segment.trace_id)
    {
        data.monitor = Some(Box::new((run.clone(), Instant::now())));
        drop(data);
        monitor::send(client, &run, None);
    }
}

pub(crate) fn on_record(layer: &LayerState, cache: &mut ThreadCache, id: &Id, values: &Record<'_>) {
    let routing = &*cache.view.0;
    let Some(span) = cache.recent.get(&layer.spans, id) else { return };
    span.matches.iter().for_each(|(_, found)| _ = shielded(|| found.record(values)));
    let client = span.client().filter(|client| span.kind != SpanKind::Hidden && client.is_on());
    let scrubber = match client {
        Some(client) => &client.scrubber,
        // Middleware records the status and the error here, whether or not a route wants its span.
        None if span.kind == SpanKind::Hidden && span.may_be_request => &routing.scrubber,
        None => return,
    };
    let (plan, recorded) = (cache.plans.get(routing, span.metadata), &mut cache.scratch);
    values.record(&mut FieldVisitor::new(recorded, plan, scrubber, false));
    client.inspect(|client| client.scrub_for_others(recorded));
    let mut data = lock(&span.data);
    data.fields.update(recorded);
    if let Some(segment) = span
        .segment
        .as_ref()
        .filter(|_| span.kind == SpanKind::Root && recorded.roles().has_any(Roles::NAMING))
    {
        segment.rename(&data.fields);
    }
    drop(data);
    let context = RecordContext::new(layer, &cache.view, Some(span));
    client.inspect(|client| act_on(context, client, recorded));
}

pub(crate) fn on_follows_from(layer: &LayerState, id: &Id, follows: &Id) {
    let spans = layer.spans.get();
    let Some((span, earlier)) =
        spans.get(id).filter(|span| span.start.is_some()).zip(spans.get(follows))
    else {
        return;
    };
    let (Some(position), Some(segment)) = (sent_ids::position(&earlier), &earlier.segment) else {
        return;
    };
    let links = &mut lock(&span.data).links;
    if links.len() < MAX_LINKS {
        links.push(Link {
            trace_id: position.trace_id,
            span_id: position.span_id,
            sampled: segment.is_sampled(),
        });
    }
}

/// Publishes the span that this thread is in, now that it has entered or left one.
#[inline]
pub(crate) fn tell_profiler<S: Subscriber + for<'a> LookupSpan<'a>>(
    layer: &Arc<LayerState>,
    ctx: &Context<'_, S>,
) {
    if layer.router.profiler().follows_spans() {
        thread_cache::with(layer, |cache| {
            let current =
                cache.recent.parent((&layer.spans, layer.number), ctx, (None, true), None);
            let client = current.and_then(|span| span.client());
            let segment = current.and_then(|span| {
                span.segment
                    .as_ref()
                    .filter(|it| client.is_some_and(|client| it.takes_spans_of(client)))
            });
            Profiler::publish(
                client,
                segment.map(|it| &it.profile),
                current.is_some_and(|span| span.is_overridden),
            );
        });
    }
}
