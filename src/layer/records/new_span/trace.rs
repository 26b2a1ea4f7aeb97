//! Makes a new span a child in the segment around it, or the root of a new one.

use std::sync::Arc;

use super::record::{flag, forks};
use crate::client::Client;
use crate::client::traces::{Parent, Segment, SegmentStart, name_of};
use crate::context::{Fields, Role};
use crate::layer::records::context::RecordContext;
use crate::layer::state::open_span::{OpenSpan, SpanKind};
use crate::protocol::{Category, Health, Reason, SpanId};

/// Lets the spans below an unwanted one continue the trace that came with it.
#[inline(never)]
pub(super) fn pass_on_trace(span: &mut OpenSpan, fields: &Fields) {
    if let Some(request) = span.request.as_ref().filter(|_| fields.roles().has(Role::Trace)) {
        request
            .continue_trace(fields.filtered(|it| matches!(it.role, Role::Trace | Role::Baggage)));
        if span.starts_request {
            (span.segment, span.ids, span.forced) = (None, None, None);
        }
    }
}

/// Makes a wanted span a part of its parent's segment, or the root of a new one.
#[inline]
pub(super) fn join_trace(
    span: &mut OpenSpan,
    client: &Arc<Client>,
    fields: &Fields,
    passes_span_filter: bool,
    replaces: Option<&Segment>,
    context: RecordContext<'_>,
) {
    let is_remote = fields.roles().has(Role::Trace);
    let ignored = &client.settings.ignore_spans;
    let is_timed = passes_span_filter && (ignored.is_empty() || !is_ignored(span, client, fields));
    span.forced = flag(fields, Role::Sampled).or(span.forced.filter(|_| !is_remote));

    if let Some(segment) = span.segment.as_ref().filter(|_| !forks(fields)) {
        if !is_timed {
            span.kind = SpanKind::Context;
            return;
        }
        if continues(segment, client, span.forced) {
            return make_child(span);
        }
    }

    let Some(request) = span.request.clone() else { return };
    let above = span.segment.take();
    let parent = match &above {
        _ if is_remote => Parent::Remote,
        Some(segment) => {
            let parent_id = span.parent.as_ref().and_then(|parent| parent.id_for_children());
            Parent::Local(segment.current(), parent_id)
        }
        None => Parent::None,
    };
    request.note_session(client, Health::Clean);
    let mut shared = Arc::new(Segment::new(client, request, span.metadata));
    let Some(segment) = Arc::get_mut(&mut shared) else { return };
    let start = SegmentStart {
        fields,
        parent,
        starts_request: span.starts_request,
        may_be_kept: context.routing.keeps_traces,
        replaces,
        is_timed,
        forced: span.forced,
        profiler: Some(context.router.profiler()),
    };
    start.apply_to(segment);
    span.kind = SpanKind::Root;
    span.ids = Some((segment.root_id, segment.parent_id));
    span.start = segment.started();
    // What a health check calls is no more wanted than the check.
    span.forced = if segment.is_ignored() { Some(false) } else { span.forced };
    span.segment = Some(shared);
}

/// Whether a timed span of `client`, with this `sentry.sampled`, is a part of `segment`.
#[inline(always)]
pub(super) fn continues(segment: &Segment, client: &Client, forced: Option<bool>) -> bool {
    segment.takes_spans_of(client)
        && forced.is_none_or(|forced| segment.agrees_with(forced))
        && !(segment.is_untraced() && client.is_tracing())
}

#[inline(always)]
pub(super) fn make_child(span: &mut OpenSpan) {
    span.kind = SpanKind::Child;
    span.ids = Some((SpanId::random(), span.ids.map(|(parent_id, _)| parent_id)));
    span.start = span.segment.as_ref().and_then(|segment| segment.now());
}

/// Applies `ignore_spans`, and counts what it names.
#[cold]
fn is_ignored(span: &OpenSpan, client: &Client, fields: &Fields) -> bool {
    let is_ignored = client.settings.ignore_spans.matches(&name_of(span.metadata, fields.iter()).0);
    if is_ignored && client.is_tracing() {
        client.destination.count_dropped(Reason::Ignored, Category::Span, 1);
    }
    is_ignored
}
