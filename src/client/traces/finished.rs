//! A span as the layer hands it over, and what its fields make of it.

use std::borrow::Cow;
use std::cell::Cell;

use tracing::Metadata;

use crate::context::{Entries, Field, Role, Roles, conventions};
use crate::protocol::{
    Link, Map, NameSource, ResponseStatus, Span, SpanId, SpanStatus, Timestamp, TraceId,
    TracePosition,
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
            name: name_of(self.metadata, fields).0.into_owned(),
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
        // Sentry's views of queries and requests look for these.
        for (given, known) in [
            ("db.system.name", "db.system"),
            ("http.method", "http.request.method"),
            ("http.status_code", "http.response.status_code"),
        ] {
            if let Some(value) = span.data.get(given).filter(|_| !span.data.contains_key(known)) {
                span.data.insert(known.to_owned(), value.clone());
            }
        }
        span
    }
}

/// The first of these roles that has a field.
fn find<'a>(fields: Entries<'a>, roles: &[Role]) -> Option<Field<'a>> {
    roles.iter().find_map(|role| fields.into_iter().find(|field| field.role == *role))
}

/// A span's name, and where that comes from.
pub(crate) fn name_of<'a>(
    metadata: &'static Metadata<'static>,
    fields: Entries<'a>,
) -> (Cow<'a, str>, NameSource) {
    let given = |role| {
        find(fields, &[role]).map(|it| it.text().map_or_else(|| it.to_text().into(), Cow::Borrowed))
    };
    let (name, source) =
        given(Role::Name).map(|name| (name, NameSource::Custom)).unwrap_or_else(|| {
            let derived = conventions::operation(fields).and_then(|operation| operation.name);
            match (given(Role::OtelName), derived) {
                // OpenTelemetry's own name for a request may be no more than its method.
                (Some(otel), derived)
                    if derived.as_ref().is_none_or(|(name, _)| !name.starts_with(&*otel)) =>
                {
                    (otel, NameSource::Custom)
                }
                (_, Some((name, source))) => (name.into(), source),
                (_, None) => (metadata.name().into(), NameSource::Component),
            }
        });
    let stated = find(fields, &[Role::NameSource]).and_then(|it| NameSource::from_name(it.text()?));
    (name, stated.unwrap_or(source))
}

pub(crate) fn op_of(metadata: &Metadata<'_>, fields: Entries<'_>) -> String {
    let derived = || Some(conventions::operation(fields)?.op.to_owned());
    let op = find(fields, &[Role::Op]).map(Field::to_text).or_else(derived);
    op.unwrap_or_else(|| [metadata.target(), "::", metadata.name()].concat())
}

/// A status that was set on purpose wins over `observed`, which an error in the span decides.
pub(crate) fn status_of(fields: Entries<'_>, observed: SpanStatus) -> SpanStatus {
    let stated = |role| find(fields, &[role]).and_then(|field| SpanStatus::parse(field.text()?));
    let otel = stated(Role::OtelStatus);
    // Middleware marks a redirect as an error, and a 500 that has no error value as `OK`.
    let answered = conventions::response_status(fields).map(ResponseStatus::span_status);
    let answered = answered.filter(|&status| status != SpanStatus::Ok || otel.is_some());
    let by_error_type =
        || conventions::named(fields, &["error.type"]).map(|_| SpanStatus::InternalError);
    stated(Role::Status).or(answered).or(otel).or_else(by_error_type).unwrap_or(observed)
}

const MAX_SPANS: usize = 1000;
const MAX_FIELD_BYTES: usize = 700_000;
const FIRST_SPANS: usize = 10;
const FIRST_BYTES: usize = 512;

thread_local! {
    /// The buffers of the last segment that was held and dropped here. Using them again saves a request
    /// under `keep_failed_traces` a fiftieth of its cost.
    static SPARE: Cell<Option<Children>> = const { Cell::new(None) };
}

/// Finished child spans, with all their fields end to end in one buffer.
#[derive(Default)]
pub(crate) struct Children {
    /// Each with the length of its fields.
    pub(crate) spans: Vec<(FinishedSpan, usize)>,
    pub(crate) fields: Vec<u8>,
    /// The room that an unsampled segment has been given, beyond what it needs no leave for.
    pub(crate) reserved: usize,
    pub(crate) are_streamed: bool,
}

impl Children {
    pub(crate) fn size(&self) -> usize {
        self.spans.capacity() * size_of::<(FinishedSpan, usize)>() + self.fields.capacity()
    }

    /// Those of a segment whose spans no longer wait.
    pub(crate) fn streamed() -> Self {
        Self { are_streamed: true, ..Self::default() }
    }

    /// Whether one more span, with so many bytes of fields, is within Sentry's limits.
    #[inline]
    pub(crate) fn has_room(&self, field_bytes: usize) -> bool {
        self.spans.len() < MAX_SPANS && self.fields.len() + field_bytes <= MAX_FIELD_BYTES
    }

    /// The most that it takes with one more span, as a buffer doubles when it grows.
    #[inline]
    pub(crate) fn size_with(&self, field_bytes: usize) -> usize {
        let spans = (self.spans.len() + 1) * size_of::<(FinishedSpan, usize)>();
        2 * (spans + self.fields.len() + field_bytes)
    }

    #[inline(always)]
    pub(crate) fn push(&mut self, span: FinishedSpan, fields: &[u8]) {
        if self.spans.capacity() == 0 {
            self.allocate();
        }
        self.spans.push((span, fields.len()));
        self.fields.extend_from_slice(fields);
    }

    #[inline(never)]
    fn allocate(&mut self) {
        (self.spans, self.fields) = match SPARE.try_with(Cell::take) {
            Ok(Some(spare)) => (spare.spans, spare.fields),
            _ => (Vec::with_capacity(FIRST_SPANS), Vec::with_capacity(FIRST_BYTES)),
        };
    }

    /// Leaves buffers that have not grown to this thread's next segment.
    #[inline]
    pub(crate) fn recycle(mut self) {
        if (self.spans.capacity(), self.fields.capacity()) == (FIRST_SPANS, FIRST_BYTES) {
            self.spans.clear();
            self.fields.clear();
            let _ = SPARE.try_with(|spare| spare.set(Some(self)));
        }
    }

    /// Takes out each span, and gives it with its fields.
    pub(crate) fn drain(&mut self) -> impl Iterator<Item = (FinishedSpan, Entries<'_>)> {
        let mut packed = &self.fields[..];
        let mut next = move |length| Entries(packed.split_off(..length).unwrap_or_default());
        self.spans.drain(..).map(move |(span, length)| (span, next(length)))
    }

    /// Returns how many did not fit.
    pub(crate) fn append(&mut self, mut later: Self) -> u64 {
        let mut left_out = 0;
        later.drain().for_each(|(span, fields)| match self.has_room(fields.0.len()) {
            true => self.push(span, fields.0),
            false => left_out += 1,
        });
        left_out
    }
}
