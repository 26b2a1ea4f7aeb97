//! A timed operation, in a transaction or streamed on its own.

use std::collections::BTreeMap;
use std::time::Duration;

use tracing::Metadata;

use super::batch::write_attributes;
use super::ids::{SpanId, TraceId};
use super::json::Object;
use super::limits::{MAX_MESSAGE, cut, cut_line, fit_map, fit_tags};
use super::outcome::named;
use super::time::Timestamp;
use super::value::{Map, Value};

const ORIGIN: &str = "auto.tracing";
const LINE: &str = "code.line.number";

named! {
    /// How a span ended. It displays under Sentry's name, which is what `sentry.status` takes.
    SpanStatus {
        /// It succeeded.
        Ok = "ok",
        /// The caller gave up.
        Cancelled = "cancelled",
        /// The outcome is not known.
        Unknown = "unknown",
        /// The request was malformed.
        InvalidArgument = "invalid_argument",
        /// It ran out of time.
        DeadlineExceeded = "deadline_exceeded",
        /// What it asked for does not exist.
        NotFound = "not_found",
        /// What it would create exists.
        AlreadyExists = "already_exists",
        /// The caller may not do this.
        PermissionDenied = "permission_denied",
        /// A quota or resource ran out.
        ResourceExhausted = "resource_exhausted",
        /// The system was not in the state that it needs.
        FailedPrecondition = "failed_precondition",
        /// It was abandoned, as after a conflict.
        Aborted = "aborted",
        /// It went past a valid range.
        OutOfRange = "out_of_range",
        /// It is not supported.
        Unimplemented = "unimplemented",
        /// It failed: an error was logged in it, or it panicked.
        InternalError = "internal_error",
        /// The service is down for now.
        Unavailable = "unavailable",
        /// Data was lost or corrupted.
        DataLoss = "data_loss",
        /// The caller is not logged in.
        Unauthenticated = "unauthenticated",
    }
}

impl SpanStatus {
    /// Reads Sentry's names and OpenTelemetry's, in any case.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        match text.trim().to_ascii_lowercase().as_str() {
            "error" => Some(Self::InternalError),
            name => Self::from_name(name),
        }
    }
}

/// A place in a trace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct TracePosition {
    pub(crate) trace_id: TraceId,
    pub(crate) span_id: SpanId,
    pub(crate) parent_id: Option<SpanId>,
}

impl TracePosition {
    pub(crate) fn random() -> Self {
        Self { trace_id: TraceId::random(), span_id: SpanId::random(), parent_id: None }
    }

    pub(crate) fn write(&self, out: &mut Object<'_>) {
        out.field("trace_id", self.trace_id);
        out.field("span_id", self.span_id);
        out.optional("parent_span_id", self.parent_id);
    }
}

/// A span that another one follows from.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Link {
    pub(crate) trace_id: TraceId,
    pub(crate) span_id: SpanId,
    pub(crate) sampled: bool,
}

/// A finished span, as hooks see it.
#[derive(Clone, Debug)]
pub struct Span {
    pub(crate) position: TracePosition,
    pub(crate) name: String,
    pub(crate) op: String,
    pub(crate) status: SpanStatus,
    pub(crate) start: Timestamp,
    pub(crate) end: Timestamp,
    pub(crate) data: Map,
    pub(crate) tags: BTreeMap<String, String>,
    pub(crate) links: Vec<Link>,
    /// These two are sent as data, but need no copy, scrubbing or cut.
    pub(crate) callsite: &'static Metadata<'static>,
    pub(crate) thread: u32,
}

impl Span {
    /// How long it took.
    pub fn duration(&self) -> Duration {
        self.end.since(self.start)
    }

    accessors! {
        /// Its `sentry.name`, else the name of the `tracing` span.
        text name, set_name: String = name;
        /// Its `sentry.op`, else `target::name`.
        text op, set_op: String = op;
        /// How it ended.
        copy status, set_status: SpanStatus = status;
        /// Its fields.
        borrow data, data_mut: BTreeMap<String, Value> = data;
        /// Its `tags.*` fields.
        borrow tags, tags_mut: BTreeMap<String, String> = tags;
    }

    pub(crate) fn fit(&mut self, depth: usize) {
        cut(&mut self.name, MAX_MESSAGE);
        cut_line(&mut self.op, 128);
        fit_map(&mut self.data, depth.min(5), 32_000);
        fit_tags(&mut self.tags);
    }

    /// The texts that we add to its data, unless a field has the same name.
    fn for_each_own_datum(&self, mut add: impl FnMut(&'static str, &str)) {
        let (callsite, thread) = (self.callsite, self.thread.to_string());
        for (key, text) in [
            ("sentry.tracing.target", Some(callsite.target())),
            ("code.module.name", callsite.module_path()),
            // The server scrubs a module such as `auth` under the official SDK's names above.
            ("code.namespace", callsite.module_path()),
            ("code.file.path", callsite.file()),
            ("thread.id", Some(&thread)),
        ] {
            text.filter(|_| !self.data.contains_key(key)).inspect(|text| add(key, text));
        }
    }

    /// The keys that a child span shares with a transaction's `trace` context.
    pub(super) fn write_shared(&self, out: &mut Object<'_>) {
        self.position.write(out);
        out.optional("op", Some(&self.op).filter(|op| !op.is_empty()));
        out.field("status", self.status.name());
        out.field("origin", ORIGIN);
        out.object("data", |data| {
            self.for_each_own_datum(|key, text| data.field(key, text));
            data.optional(LINE, self.callsite.line().filter(|_| !self.data.contains_key(LINE)));
            self.data.iter().for_each(|(key, value)| data.entry(key, value));
        });
        self.write_links(out);
    }

    pub(super) fn write_child(&self, out: &mut Object<'_>) {
        self.write_shared(out);
        out.field("description", &self.name);
        out.field("start_timestamp", self.start);
        out.field("timestamp", self.end);
        out.optional("tags", Some(&self.tags).filter(|tags| !tags.is_empty()));
    }

    /// Version 2, in which everything but the ids, name and times is an attribute.
    pub(crate) fn write_streamed(mut self, out: &mut Object<'_>, is_segment: bool) {
        self.position.write(out);
        out.field("name", &self.name);
        out.field("status", if self.status == SpanStatus::Ok { "ok" } else { "error" });
        out.field("is_segment", is_segment);
        out.field("start_timestamp", self.start);
        out.field("end_timestamp", self.end);
        self.write_links(out);
        let mut own = vec![(LINE.to_owned(), self.callsite.line().into())];
        self.for_each_own_datum(|key, text| own.push((key.to_owned(), text.into())));
        self.data.extend(own);
        self.data.insert("sentry.op".into(), self.op.into());
        self.data.insert("sentry.origin".into(), ORIGIN.into());
        if self.status != SpanStatus::Ok {
            self.data.insert("sentry.status.message".into(), self.status.name().into());
        }
        write_attributes(out, &self.data);
    }

    fn write_links(&self, out: &mut Object<'_>) {
        if !self.links.is_empty() {
            out.objects("links", &self.links, |out, link| {
                out.field("trace_id", link.trace_id);
                out.field("span_id", link.span_id);
                out.field("sampled", link.sampled);
            });
        }
    }
}
