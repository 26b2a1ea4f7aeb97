//! Sends each span as it ends, in version 2 batches per project and trace.

use std::sync::Arc;

use super::dsc::dsc_for;
use super::finished::{Children, FinishedSpan};
use super::segment::Segment;
use super::transaction::screen_span;
use crate::client::batches::{BatchEntry, Charged};
use crate::client::enrich::{add_attributes, add_host_contexts, common_part, scrub_attributes};
use crate::context::{Fields, RouterScope, Scope};
use crate::protocol::attributes::{self, SERVER_ADDRESS};
use crate::protocol::json::object_bytes;
use crate::protocol::{BatchKind, Category, EventId, Reason, Value};

pub(crate) fn send(
    segment: &Arc<Segment>,
    span: FinishedSpan,
    fields: Fields,
    scope: Option<Arc<Scope>>,
    router_scope: RouterScope,
) {
    let client = &segment.client;
    if client.destination.is_limited(Category::Span) {
        segment.count_dropped(Reason::RateLimitBackoff, Category::Span, 1);
    } else if client.is_on() {
        let profiler_id = segment.profile.profiler_id();
        let entry = StreamedSpan {
            segment: segment.clone(),
            span,
            fields,
            profiler_id,
            scope,
            router_scope,
        };
        let key = (BatchKind::Span, Some((segment.sent_ids().0, client.group)));
        client.buffers.add_to_batch(key, entry);
    }
}

pub(crate) fn send_all(
    segment: &Arc<Segment>,
    mut children: Children,
    scope: &Option<Arc<Scope>>,
    router_scope: &RouterScope,
) {
    children.drain().for_each(|(span, entries)| {
        let mut fields = Fields::default();
        entries.into_iter().for_each(|field| fields.push_field(field));
        send(segment, span, fields, scope.clone(), router_scope.clone());
    });
}

struct StreamedSpan {
    segment: Arc<Segment>,
    span: FinishedSpan,
    fields: Fields,
    profiler_id: Option<EventId>,
    scope: Option<Arc<Scope>>,
    router_scope: RouterScope,
}

impl BatchEntry for StreamedSpan {
    fn size(&self) -> usize {
        size_of::<Self>() + self.fields.size() + size_of_val(&self.span.links[..])
    }

    fn shared_size(&self, charged: &mut Charged) -> usize {
        charged.once(Some(&self.segment), Segment::size)
            + charged.once(self.scope.as_ref(), Scope::size)
            + charged.once(self.router_scope.as_ref(), Scope::size)
    }

    fn trace_header(&self) -> Option<Vec<u8>> {
        Some(dsc_for(&self.segment, &self.segment.client).to_json())
    }

    fn encode(self: Box<Self>) -> Result<Vec<u8>, Reason> {
        let Self { segment, span, fields, profiler_id, scope, router_scope } = *self;
        let (client, is_root) = (&segment.client, span.id == segment.sent_ids().1);
        let (segment_name, source) = segment.name();
        if client.settings.ignore_transactions.matches(&segment_name) {
            return Err(Reason::Ignored);
        }
        let mut span = span.into_span(segment.sent_ids().0, fields.iter());
        span.data.insert("sentry.segment.id".into(), segment.sent_ids().1.to_string().into());
        span.data.insert("sentry.segment.name".into(), segment_name.into());
        span.data
            .extend(profiler_id.map(|id| ("sentry.profiler_id".into(), id.to_string().into())));
        span.tags.extend(segment.kept_tag());
        if is_root {
            span.data.insert("sentry.segment.name.source".into(), source.name().into());
            span.data.insert("sentry.platform".into(), "native".into());
            span.data.insert("sentry.dist".into(), client.settings.dist.clone().into());
            let mut common = common_part(client, EventId::NIL, &router_scope, scope.as_deref());
            add_host_contexts(&mut common.contexts);
            client.scrubber.common(&mut common);
            attributes::add_request_and_contexts(&mut span.data, common);
        }
        if attributes::is_remote_call(&span) {
            // This keeps our own name out, and a null is not sent.
            span.data.entry(SERVER_ADDRESS.into()).or_insert(Value::Null);
        }
        add_attributes(client, &mut span.data, &router_scope, scope.as_deref());
        let mut span = screen_span(client, span, is_root)?;
        span.data.extend(
            std::mem::take(&mut span.tags).into_iter().map(|(key, value)| (key, value.into())),
        );
        client.scrubber.text(&mut span.name);
        scrub_attributes(client, &mut span.data);
        span.fit(client.settings.normalize_depth);
        attributes::add_description(&mut span);
        // Sentry would weight a span without a rate by the batch's header, which is another span's.
        let rate = dsc_for(&segment, client).fraction("sample_rate").filter(|&rate| rate > 0.0);
        span.data.insert("sentry.client_sample_rate".into(), rate.unwrap_or(1.0).into());
        Ok(object_bytes(|out| span.write_streamed(out, is_root)))
    }
}
