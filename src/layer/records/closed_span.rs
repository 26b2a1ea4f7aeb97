//! Hands a span that has closed to its segment, and ends the request that it began.

use std::sync::Arc;

use tracing::span::Id;

use crate::client::monitor;
use crate::client::traces::{FinishedSpan, Segment, TracePipeline, status_of};
use crate::context::conventions;
use crate::layer::state::layer_state::LayerState;
use crate::layer::state::open_span::{Depth, OpenSpan, SpanData, SpanKind};
use crate::layer::state::sent_ids::sent_ids;
use crate::layer::state::thread_cache;
use crate::protocol::{SpanStatus, Timestamp};
use crate::sys::lock;

#[inline(never)]
pub(crate) fn on_close(layer: &LayerState, id: &Id) {
    if let Some(span) = layer.spans.get().remove(id) {
        thread_cache::guarded(|| {
            span.close();
            if !end_plainly(&span) {
                end(layer, &span, false);
            }
            thread_cache::with_recent(layer, |recent| recent.retire(span));
        });
    }
}

/// Ends a span that is still open at shutdown. When `tracing` closes it later, nothing happens.
pub(crate) fn abort(layer: &LayerState, span: &Arc<OpenSpan>) {
    if layer.spans.get().take(span) {
        span.close();
        thread_cache::guarded(|| end(layer, span, true));
    }
}

/// Most spans are only counted, or copied to their transaction, which needs none of the checks in
/// [`end`]. Returns whether this is such a one.
#[inline(always)]
fn end_plainly(span: &OpenSpan) -> bool {
    if span.depth == Depth::Request || span.may_check_in {
        return false;
    }
    match (span.kind, span.own_segment()) {
        (SpanKind::Child, Some(segment)) if span.start.is_none() => segment.skip_child(),
        (SpanKind::Child, Some(segment)) if segment.collects_children() => collect(span, segment),
        (kind, _) => return matches!(kind, SpanKind::Context | SpanKind::Hidden),
    }
    true
}

#[inline(never)]
fn collect(span: &OpenSpan, segment: &Segment) {
    let (left_at, status) = span.ending(false);
    if let Some(finished) = finished(span, left_at.or_else(|| segment.now()), status) {
        let data = &mut *lock(&span.data);
        let links = std::mem::take(&mut data.links);
        segment.collect(FinishedSpan { links, ..finished }, data.fields.bytes());
    }
}

/// It has no links yet. `None` if the span is not timed.
#[inline(always)]
fn finished(span: &OpenSpan, end: Option<Timestamp>, status: SpanStatus) -> Option<FinishedSpan> {
    let (start, (id, parent_id)) = span.start.zip(span.ids)?;
    let (end, (id, parent_id)) = (end.unwrap_or(start), sent_ids(span, id, parent_id));
    let OpenSpan { metadata, thread, .. } = *span;
    Some(FinishedSpan { metadata, id, parent_id, start, end, status, thread, links: Vec::new() })
}

#[inline(never)]
fn end(layer: &LayerState, span: &OpenSpan, is_aborted: bool) {
    // What follows may run an application's code, which must not happen under a lock.
    let mut data = std::mem::take(&mut *lock(&span.data));
    let (left_at, status) = span.ending(is_aborted);
    if let Some(handlers) =
        data.history.as_ref().and_then(|it| it.handler.as_ref()?.segment.as_ref())
    {
        fail_by_response(handlers, &data);
    }
    if let Some(segment) = span.own_segment() {
        if data.monitor.is_some() {
            check_out(span, &data, status);
        }
        let end = span.start.and_then(|_| left_at.or_else(|| segment.now()));
        if span.kind == SpanKind::Root {
            segment.note_end(&data.fields, status, end, span.starts_request);
        }
        match (finished(span, end, status), span.kind) {
            (Some(finished), _) => finish(layer, span, segment, finished, &mut data),
            (None, SpanKind::Root) => segment.skip_root(),
            (None, SpanKind::Child) => segment.skip_child(),
            (None, SpanKind::Context | SpanKind::Hidden) => {}
        }
    }
    if let Some(request) = span.request.as_ref().filter(|_| span.starts_request) {
        request.end();
    }
    data.recycle();
    std::mem::swap(&mut *lock(&span.data), &mut data);
}

/// A framework may record a failed status and log nothing.
#[inline(never)]
fn fail_by_response(handlers: &Segment, data: &SpanData) {
    let status = conventions::response_status(data.fields.iter());
    if let Some(status) = status.filter(|&status| handlers.client.counts_as_failure(status)) {
        handlers.fail(status.span_status());
    }
}

#[cold]
fn check_out(span: &OpenSpan, data: &SpanData, status: SpanStatus) {
    if let Some((monitor, client)) = data.monitor.as_ref().zip(span.client()) {
        let has_succeeded = status_of(data.fields.iter(), status) == SpanStatus::Ok;
        monitor::send(client, &monitor.0, Some((monitor.1.elapsed(), has_succeeded)));
    }
}

#[inline(never)]
fn finish(
    layer: &LayerState,
    span: &OpenSpan,
    segment: &Arc<Segment>,
    mut finished: FinishedSpan,
    data: &mut SpanData,
) {
    finished.links = std::mem::take(&mut data.links);
    let (pipeline, router_scope) = (TracePipeline(segment), || layer.router.scope());
    if span.kind == SpanKind::Root {
        let has_seen_middleware =
            span.route.as_ref().is_some_and(|it| it.view.0.has_seen_middleware());
        let waits = !span.starts_request && (segment.request.is_served() || has_seen_middleware);
        pipeline.finish_root(finished, &mut data.fields, router_scope, waits);
    } else {
        pipeline.finish_child(finished, &data.fields, router_scope);
    }
}
