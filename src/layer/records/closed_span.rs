//! Hands a span that has closed to its segment, and ends the request that it began.
//!
//! Most spans are only counted, so all else is kept out of line. What may run an application's code
//! first takes the span's fields out of their lock.

use std::sync::Arc;

use tracing::span::Id;

use crate::client::monitor;
use crate::client::traces::{FinishedSpan, Segment, TracePipeline, status_of};
use crate::context::conventions;
use crate::layer::state::layer_state::LayerState;
use crate::layer::state::open_span::{OpenSpan, SpanKind};
use crate::layer::state::sent_ids::sent_ids;
use crate::layer::state::{handler, thread_cache};
use crate::protocol::{SpanStatus, Timestamp};
use crate::sys::lock;

#[inline(never)]
pub(crate) fn on_close(layer: &LayerState, id: &Id) {
    if let Some(span) = layer.spans.get().remove(id) {
        thread_cache::guarded(|| {
            end(layer, &span, false);
            let mut left = Some(span);
            thread_cache::with_recent(layer, |recent| {
                left = left.take().and_then(|it| recent.retire(it))
            });
            left.inspect(|span| empty(span));
        });
    }
}

/// Ends a span that is still open at shutdown. When `tracing` closes it later, nothing happens.
pub(crate) fn abort(layer: &LayerState, span: &Arc<OpenSpan>) {
    if layer.spans.get().take(span) {
        thread_cache::guarded(|| {
            end(layer, span, true);
            empty(span);
        });
    }
}

/// For a span that something else may still refer to, such as the cache of a thread that is idle.
#[inline(never)]
fn empty(span: &OpenSpan) {
    lock(&span.data).recycle();
}

#[inline(always)]
fn end(layer: &LayerState, span: &OpenSpan, is_aborted: bool) {
    span.close();
    if handler::may_have_segment(span) {
        fail_by_response(span);
    }
    if let Some(segment) = span.own_segment() {
        if span.may_check_in {
            check_out(span, is_aborted);
        }
        match (span.kind, span.start) {
            (SpanKind::Child, None) => segment.skip_child(),
            (SpanKind::Child, Some(_)) => finish_child(layer, span, segment, is_aborted),
            (SpanKind::Root, None) if !segment.informs_keeping() => segment.skip_root(),
            (SpanKind::Root, _) => finish_root(layer, span, segment, is_aborted),
            (SpanKind::Context | SpanKind::Hidden, _) => {}
        }
    }
    if let Some(request) = span.request.as_ref().filter(|_| span.starts_request) {
        request.end();
    }
}

#[inline(never)]
fn finish_child(layer: &LayerState, span: &OpenSpan, segment: &Arc<Segment>, is_aborted: bool) {
    let (left_at, status) = span.ending(is_aborted);
    let Some(finished) = finished(span, left_at.or_else(|| segment.now()), status) else { return };
    let mut data = lock(&span.data);
    let finished = FinishedSpan { links: std::mem::take(&mut data.links), ..finished };
    if segment.collects_children() {
        return segment.collect(finished, data.fields.bytes());
    }
    let fields = std::mem::take(&mut data.fields);
    drop(data);
    TracePipeline(segment).finish_child(finished, &fields, || layer.router.scope());
    lock(&span.data).fields = fields;
}

#[inline(never)]
fn finish_root(layer: &LayerState, span: &OpenSpan, segment: &Arc<Segment>, is_aborted: bool) {
    let (left_at, status) = span.ending(is_aborted);
    let end = span.start.and_then(|_| left_at.or_else(|| segment.now()));
    let (mut fields, links) = {
        let data = &mut *lock(&span.data);
        (std::mem::take(&mut data.fields), std::mem::take(&mut data.links))
    };
    segment.note_end(&fields, status, end, span.starts_request);
    if let Some(finished) = finished(span, end, status) {
        let has_seen_middleware =
            || span.route.as_ref().is_some_and(|it| it.view.0.has_seen_middleware());
        let waits = !span.starts_request && (segment.request.is_served() || has_seen_middleware());
        let root = FinishedSpan { links, ..finished };
        TracePipeline(segment).finish_root(root, &mut fields, || layer.router.scope(), waits);
    } else {
        segment.skip_root();
    }
    // Their memory stays with the span, which may be used again.
    lock(&span.data).fields = fields;
}

/// It has no links yet. `None` if the span is not timed.
#[inline(always)]
fn finished(span: &OpenSpan, end: Option<Timestamp>, status: SpanStatus) -> Option<FinishedSpan> {
    let (start, (id, parent_id)) = span.start.zip(span.ids)?;
    let (end, (id, parent_id)) = (end.unwrap_or(start), sent_ids(span, id, parent_id));
    let OpenSpan { metadata, thread, .. } = *span;
    Some(FinishedSpan { metadata, id, parent_id, start, end, status, thread, links: Vec::new() })
}

/// A framework may record a failed status and log nothing.
#[inline(never)]
fn fail_by_response(span: &OpenSpan) -> Option<()> {
    let (handlers, status) = {
        let data = lock(&span.data);
        let handlers = data.history.as_ref()?.handler.as_ref()?.segment.clone()?;
        (handlers, conventions::response_status(data.fields.iter())?)
    };
    handlers.client.counts_as_failure(status).then(|| handlers.fail(status.span_status()))
}

#[cold]
fn check_out(span: &OpenSpan, is_aborted: bool) {
    let mut data = lock(&span.data);
    let has_succeeded = status_of(data.fields.iter(), span.ending(is_aborted).1) == SpanStatus::Ok;
    if let Some((monitor, client)) = data.monitor.take().zip(span.client()) {
        drop(data);
        monitor::send(client, &monitor.0, Some((monitor.1.elapsed(), has_succeeded)));
    }
}
