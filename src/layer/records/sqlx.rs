//! Reads the event that sqlx logs when a query has finished. It needs no dependency on sqlx.

use std::time::Duration;

use tracing::Metadata;

use super::context::RecordContext;
use crate::client::Client;
use crate::client::traces::{FinishedSpan, TracePipeline};
use crate::context::{Fields, Key, Role};
use crate::protocol::{SpanId, SpanStatus, Timestamp};
use crate::router::filters::Wants;
use crate::sys::host;

/// Makes the statement the event's message, and adds a `db` span to the caller's transaction.
pub(crate) fn rewrite(
    context: RecordContext<'_>,
    client: &Client,
    metadata: &'static Metadata<'static>,
    wants: Wants,
    fields: &mut Fields,
) {
    let original = std::mem::take(fields);
    let named = |name: &str| original.iter().find(|field| field.name() == name);
    // A short statement is its own summary, and is not given twice.
    let texts = ["db.statement", "summary"]
        .map(|name| named(name).and_then(|field| field.text()).unwrap_or_default().trim());
    let statement = texts.into_iter().find(|text| !text.is_empty()).unwrap_or_default();
    *fields = original.filtered(|field| {
        !["db.statement", "summary", "elapsed", "message"].contains(&field.name())
    });

    let seconds = named("elapsed_secs").and_then(|field| field.value().as_f64());
    if let Some(elapsed) = seconds
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
        .filter(|_| wants.has(Wants::SPAN))
    {
        let mut span_fields = fields.filtered(|field| field.name() != "elapsed_secs");
        span_fields.push_text(&Key::new(Role::Name, "sentry.name"), statement);
        span_fields.push_text(&Key::new(Role::Op, "sentry.op"), "db");
        add_span(context, client, metadata, elapsed, &span_fields);
    }
    fields.push_text(&Key::new(Role::Message, "message"), statement);
}

fn add_span(
    context: RecordContext<'_>,
    client: &Client,
    metadata: &'static Metadata<'static>,
    elapsed: Duration,
    fields: &Fields,
) {
    let Some((span, segment)) = context.span.and_then(|span| Some((span, span.segment.as_ref()?)))
    else {
        return;
    };
    if !segment.takes_spans_of(client) {
        return;
    }
    let Some(end) = segment.now() else { return segment.skip_child() };
    let start = Timestamp(end.0.saturating_sub(Timestamp(0).plus(elapsed).0));
    if !client.switch.is_on_since(start) {
        return;
    }
    let finished = FinishedSpan {
        metadata,
        id: SpanId::random(),
        parent_id: span.id_for_children(),
        start,
        end,
        status: SpanStatus::Ok,
        thread: host::thread_id(),
        links: Vec::new(),
    };
    TracePipeline(segment).finish_child(finished, fields, || context.router.scope());
}
