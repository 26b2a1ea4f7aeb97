//! Writes a transaction's child spans straight from their compact form, when no hook needs to see them.
//!
//! That spares each span its map and its strings, which are 9% of the CPU of a transaction with ten. A
//! span with a field that means more than its value still becomes a `Span` first.

use tracing::Metadata;

use super::finished::{FinishedSpan, op_of};
use crate::client::Client;
use crate::context::{Entries, Role};
use crate::protocol::limits::{MAX_NAME, size};
use crate::protocol::span::{MAX_DATA, SpanOutline, fit_name_and_op};
use crate::protocol::transaction::SpanList;
use crate::protocol::{TraceId, TracePosition, Value};
use crate::scrub::Scrubber;

/// Whether no hook or filter of `client` looks at child spans.
pub(super) fn serves(client: &Client) -> bool {
    client.hooks.before_send_span.is_empty()
        && client.hooks.before_send_transaction.is_empty()
        && client.settings.ignore_spans.is_empty()
}

pub(super) struct ChildWriter<'a> {
    scrubber: &'a Scrubber,
    trace_id: TraceId,
    /// The callsite that `name` and `op` were made for. The next span often shares it.
    callsite: Option<&'static Metadata<'static>>,
    name: String,
    op: String,
    data: Vec<(&'a str, Value)>,
}

impl<'a> ChildWriter<'a> {
    pub(super) fn new(scrubber: &'a Scrubber, trace_id: TraceId) -> Self {
        let (callsite, name, op, data) = Default::default();
        Self { scrubber, trace_id, callsite, name, op, data }
    }

    pub(super) fn write(
        &mut self,
        span: FinishedSpan,
        fields: Entries<'a>,
        list: &mut SpanList<'_>,
    ) {
        if !self.read_plain(fields) {
            let mut span = span.into_span(self.trace_id, fields);
            self.scrubber.span(&mut span);
            return list.push(&mut span);
        }
        let FinishedSpan { metadata: callsite, id, parent_id, start, end, status, thread, links } =
            span;
        if !self.callsite.replace(callsite).is_some_and(|last| std::ptr::eq(last, callsite)) {
            callsite.name().clone_into(&mut self.name);
            self.op = op_of(callsite, Entries(&[]));
            self.scrubber.text(&mut self.name);
            fit_name_and_op(&mut self.name, &mut self.op);
        }
        let outline = SpanOutline {
            position: TracePosition { trace_id: self.trace_id, span_id: id, parent_id },
            name: &self.name,
            op: &self.op,
            status,
            start,
            end: end.max(start),
            links: &links,
            callsite,
            thread,
        };
        list.push_written(|out| {
            outline.write_child(out, |data| {
                outline.write_own_data(data, |key| self.data.iter().any(|(name, _)| *name == key));
                self.data.iter().for_each(|(name, value)| data.entry(name, value));
            });
        });
    }

    /// Scrubs the fields into `data`. Returns whether they are only data, and need no cut.
    fn read_plain(&mut self, fields: Entries<'a>) -> bool {
        self.data.clear();
        let mut bytes = 2;
        fields.into_iter().all(|field| {
            if field.role != Role::Data {
                return false;
            }
            let (name, mut value) = (field.name(), field.value());
            self.scrubber.entry(name, &mut value);
            // A byte of the name takes six at most when it is escaped.
            bytes += 6 * name.len() + 4 + size(&value);
            let is_plain = !matches!(value, Value::Array(_) | Value::Object(_))
                && (name.len() <= MAX_NAME && bytes <= MAX_DATA)
                // These may give a span its status or further data, whatever role they came with.
                && !["error.type", "http.", "rpc.", "db."].iter().any(|it| name.starts_with(it))
                && self.data.iter().all(|(earlier, _)| *earlier != name);
            self.data.push((name, value));
            is_plain
        })
    }
}
