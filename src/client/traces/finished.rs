//! A span as the layer hands it over, and what its fields make of it.

use std::borrow::Cow;

use tracing::Metadata;

use crate::context::{Entries, Field, Role, Roles, conventions};
use crate::protocol::{
    Link, Map, ResponseStatus, Span, SpanId, SpanStatus, Timestamp, TraceId, TracePosition,
};

/// Everything about a span but its fields, which travel beside it.
pub(crate) struct FinishedSpan {
    pub(crate) metadata: &'static Metadata<'static>,
    pub(crate) id: SpanId,
    pub(crate) parent_id: Option<SpanId>,
    pub(crate) start: Timestamp,
    pub(crate) end: Timestamp,
    /// How it ended, unless its fields say otherwise.
    pub(crate) status: SpanStatus,
    pub(crate) thread: u32,
    pub(crate) links: Vec<Link>,
}

impl FinishedSpan {
    pub(crate) fn into_span(self, trace_id: TraceId, fields: Entries<'_>) -> Span {
        let mut span = Span {
            position: TracePosition { trace_id, span_id: self.id, parent_id: self.parent_id },
            name: name_of(self.metadata, fields).into_owned(),
            op: op_of(self.metadata, fields),
            status: status_of(fields, self.status),
            start: self.start,
            end: self.end.max(self.start),
            data: Map::new(),
            tags: Default::default(),
            links: self.links,
            callsite: self.metadata,
            thread: self.thread,
        };
        for field in fields {
            if field.role == Role::Tag {
                span.tags.insert(field.key().to_owned(), field.to_text());
            } else if Roles::DATA.with(Role::Message).with(Role::SpanOnly).has(field.role) {
                span.data.insert(field.name().to_owned(), field.value());
            }
        }
        span
    }
}

/// The first of these roles that has a field.
fn find<'a>(fields: Entries<'a>, roles: &[Role]) -> Option<Field<'a>> {
    roles.iter().find_map(|role| fields.into_iter().find(|field| field.role == *role))
}

pub(crate) fn name_of<'a>(
    metadata: &'static Metadata<'static>,
    fields: Entries<'a>,
) -> Cow<'a, str> {
    match find(fields, &[Role::Name, Role::OtelName]) {
        Some(field) => field.text().map_or_else(|| field.to_text().into(), Cow::Borrowed),
        None => metadata.name().into(),
    }
}

pub(crate) fn op_of(metadata: &Metadata<'_>, fields: Entries<'_>) -> String {
    find(fields, &[Role::Op])
        .map_or_else(|| [metadata.target(), "::", metadata.name()].concat(), Field::to_text)
}

/// A status that was set on purpose wins over `observed`, which an error in the span decides.
pub(crate) fn status_of(fields: Entries<'_>, observed: SpanStatus) -> SpanStatus {
    let stated = |role| find(fields, &[role]).and_then(|field| SpanStatus::parse(field.text()?));
    let otel = stated(Role::OtelStatus);
    // Middleware marks a redirect as an error, and a 500 that has no error value as `OK`.
    let answered = conventions::response_status(fields).map(ResponseStatus::span_status);
    let answered = answered.filter(|&status| status != SpanStatus::Ok || otel.is_some());
    stated(Role::Status).or(answered).or(otel).unwrap_or(observed)
}

const MAX_SPANS: usize = 1000;

const MAX_FIELD_BYTES: usize = 700_000;

/// Finished child spans, with all their fields end to end in one buffer.
#[derive(Default)]
pub(crate) struct Children {
    /// Each with the length of its fields.
    pub(crate) spans: Vec<(FinishedSpan, usize)>,
    pub(crate) fields: Vec<u8>,
}

impl Children {
    pub(crate) fn size(&self) -> usize {
        self.spans.capacity() * size_of::<(FinishedSpan, usize)>() + self.fields.capacity()
    }

    /// Returns false if there is no room.
    #[inline]
    pub(crate) fn push(&mut self, span: FinishedSpan, fields: &[u8]) -> bool {
        if self.spans.len() == MAX_SPANS || self.fields.len() + fields.len() > MAX_FIELD_BYTES {
            return false;
        }
        if self.spans.is_empty() {
            self.spans.reserve_exact(10);
            self.fields.reserve(512);
        }
        self.spans.push((span, fields.len()));
        self.fields.extend_from_slice(fields);
        true
    }

    /// Returns how many did not fit.
    pub(crate) fn append(&mut self, later: Self) -> u64 {
        let mut packed = &later.fields[..];
        let mut fits =
            |(span, length)| self.push(span, packed.split_off(..length).unwrap_or_default());
        later.spans.into_iter().map(|span| u64::from(!fits(span))).sum()
    }
}
