//! The ids that Sentry is told for a span: OpenTelemetry's, if a layer beside ours has given it some.

use super::open_span::{OpenSpan, SpanKind};
use crate::protocol::{SpanId, TraceId, TracePosition};

/// So many spans that OpenTelemetry does not see are looked past, for one that it does.
const MAX_OTEL_HIDDEN: usize = 32;

/// A span's place in the trace. That of the timed span above, if it is not timed.
pub(crate) fn position(own: &OpenSpan) -> Option<TracePosition> {
    let (span_id, parent_id) = own.ids?;
    let segment = own.segment.as_ref()?.current();
    let parent_id = if span_id == segment.root_id { segment.parent_id } else { parent_id };
    let (span_id, parent_id) = sent_ids(own, span_id, parent_id);
    Some(TracePosition { trace_id: segment.sent_ids().0, span_id, parent_id })
}

/// Turns our ids for a span at or above `own`, and for that span's parent, into those that are sent.
#[inline]
pub(crate) fn sent_ids(
    own: &OpenSpan,
    id: SpanId,
    parent_id: Option<SpanId>,
) -> (SpanId, Option<SpanId>) {
    let Some(segment) = own.segment.as_ref().filter(|_| adopt_otel_trace(own)) else {
        return (id, parent_id);
    };
    let sent = |id| {
        let is_timed = |span: &&OpenSpan| matches!(span.kind, SpanKind::Root | SpanKind::Child);
        let mut timed = own.ancestors().filter(is_timed);
        let span = timed.find(|span| span.ids.is_some_and(|(its, _)| its == id))?;
        Some(span.otel.get(span.id).map_or(id, |(_, theirs)| theirs))
    };
    // A caller's span is no parent in another trace.
    let remote = parent_id.filter(|_| segment.sent_ids().0 == segment.trace_id);
    (sent(id).unwrap_or(id), parent_id.and_then(sent).or(remote))
}

/// OpenTelemetry's ids for the nearest span that it knows, from `own` up.
#[inline]
pub(crate) fn otel_ids(own: &OpenSpan) -> Option<(TraceId, SpanId)> {
    let mut spans =
        own.ancestors().take(if cfg!(feature = "opentelemetry") { MAX_OTEL_HIDDEN } else { 0 });
    spans.find_map(|span| span.otel.get(span.id))
}

/// Moves the request's segments into OpenTelemetry's trace, if there is one. The innermost span
/// decides, as middleware inside ours may have continued a caller's trace.
#[inline]
fn adopt_otel_trace(own: &OpenSpan) -> bool {
    if !cfg!(feature = "opentelemetry")
        || own.segment.as_ref().is_some_and(|it| it.adopted.get().is_some())
    {
        return cfg!(feature = "opentelemetry");
    }
    let Some((trace_id, _)) = otel_ids(own) else { return false };
    for span in own.ancestors() {
        if let Some(segment) = span.segment.as_ref().filter(|_| span.kind == SpanKind::Root) {
            let root_id = span.otel.get(span.id).map_or(segment.root_id, |(_, theirs)| theirs);
            let _ = segment.adopted.set((trace_id, root_id));
        }
        if span.starts_request {
            break;
        }
    }
    true
}
