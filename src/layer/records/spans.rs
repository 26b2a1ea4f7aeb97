//! Follows an open span: what it records, whom it follows from, and its close.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use tracing::Subscriber;
use tracing::span::{Id, Record};
use tracing_subscriber::layer::Context;
use tracing_subscriber::registry::LookupSpan;

use super::context::RecordContext;
use super::visitor::FieldVisitor;
use crate::client::profiles::Profiler;
use crate::client::traces::{FinishedSpan, Segment, TracePipeline, status_of};
use crate::client::{Client, monitor};
use crate::context::{Fields, IsolationGroup, Key, Role, Roles, conventions};
use crate::layer::state::layer_state::LayerState;
use crate::layer::state::open_span::{OpenSpan, SpanData, SpanKind};
use crate::layer::state::thread_cache::{self, ThreadCache};
use crate::protocol::{Link, SpanStatus, Timestamp, Value};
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
    let Some(span) = cache.recent.get(layer.spans.get(), id) else { return };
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
    let (Some(position), Some(segment)) = (earlier.position(), &earlier.segment) else { return };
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
                cache.recent.parent((layer.spans.get(), layer.number), ctx, (None, true), None);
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

#[inline]
pub(crate) fn on_close(layer: &Arc<LayerState>, id: &Id) {
    if let Some(span) = layer.spans.get().remove(id) {
        thread_cache::guarded(|| {
            let data = close(layer, &span, false);
            thread_cache::retire(layer, id, span, data);
        });
    }
}

/// Ends a span that is still open at shutdown. When `tracing` closes it later, nothing happens.
pub(crate) fn abort(layer: &LayerState, span: &Arc<OpenSpan>) {
    if layer.spans.get().take(span) {
        thread_cache::guarded(|| drop(close(layer, span, true)));
    }
}

/// Gives back the memory of its data, if it took that.
#[inline(always)]
fn close(layer: &LayerState, span: &OpenSpan, is_aborted: bool) -> Option<SpanData> {
    let (data, left_at, has_failed) = span.close();
    let segment = span.segment.as_ref().filter(|_| !span.progress.is_superseded.load(Relaxed));
    let Some(mut data) = data else {
        segment.filter(|_| span.kind == SpanKind::Child).inspect(|segment| segment.skip_child());
        return None;
    };
    // A framework may record a failed status and log nothing.
    if let Some(handlers) =
        data.history.as_ref().and_then(|it| it.handler.as_ref()?.segment.as_ref())
        && let Some(status) = conventions::response_status(data.fields.iter())
        && handlers.client.counts_as_failure(status)
    {
        handlers.fail(status.span_status());
    }
    let (unfailed, left_at) =
        if is_aborted { (SpanStatus::Aborted, None) } else { (SpanStatus::Ok, left_at) };
    let status = if has_failed { SpanStatus::InternalError } else { unfailed };
    segment.inspect(|segment| finish(layer, span, segment, &mut data, left_at, status));
    if let Some(request) = span.request.as_ref().filter(|_| span.starts_request) {
        request.end();
    }
    (data.links, data.monitor) = Default::default();
    Some(data)
}

#[inline(never)]
fn finish(
    layer: &LayerState,
    span: &OpenSpan,
    segment: &Arc<Segment>,
    data: &mut SpanData,
    left_at: Option<Timestamp>,
    status: SpanStatus,
) {
    let SpanData { fields, links, monitor, .. } = data;
    if let Some((monitor, client)) = monitor.as_ref().zip(span.client()) {
        let has_succeeded = status_of(fields.iter(), status) == SpanStatus::Ok;
        monitor::send(client, &monitor.0, Some((monitor.1.elapsed(), has_succeeded)));
    }
    let end = span.start.and_then(|_| left_at.or_else(|| segment.now()));
    if span.kind == SpanKind::Root {
        segment.note_end(fields, status, end, span.starts_request);
    }
    match (span.start.zip(span.ids), span.kind) {
        (Some((start, (id, parent_id))), kind) => {
            let (end, (id, parent_id)) = (end.unwrap_or(start), span.sent_ids(id, parent_id));
            let finished = FinishedSpan {
                metadata: span.metadata,
                id,
                parent_id,
                start,
                end,
                status,
                thread: span.thread,
                links: std::mem::take(links),
            };
            if kind == SpanKind::Root {
                let is_under_middleware = segment.request.is_served()
                    || span.route.as_ref().is_some_and(|route| route.view.0.has_seen_middleware());
                TracePipeline(segment).finish_root(
                    finished,
                    fields,
                    || layer.router.scope(),
                    is_under_middleware && !span.starts_request,
                );
            } else {
                TracePipeline(segment).finish_child(finished, fields, || layer.router.scope());
            }
        }
        (None, SpanKind::Root) => segment.skip_root(),
        (None, SpanKind::Child) => segment.skip_child(),
        (None, SpanKind::Context | SpanKind::Hidden) => {}
    }
}
