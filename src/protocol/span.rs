//! A timed operation, in a transaction or streamed on its own.

use std::collections::BTreeMap;
use std::time::Duration;

use tracing::Metadata;

use super::batch::write_attributes;
use super::ids::{SpanId, TraceId};
use super::json::{Object, ToJson};
use super::limits::{MAX_MESSAGE, cut, cut_line, fit_map, fit_tags};
use super::outcome::named;
use super::time::Timestamp;
use super::value::{Map, Value};

const ORIGIN: &str = "auto.tracing";
const LINE: &str = "code.line.number";
const THREAD: &str = "thread.id";
/// The bytes of JSON that a span's fields are cut to.
pub(crate) const MAX_DATA: usize = 32_000;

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
        fit_name_and_op(&mut self.name, &mut self.op);
        fit_map(&mut self.data, depth.min(5), MAX_DATA);
        fit_tags(&mut self.tags);
    }

    fn outline(&self) -> SpanOutline<'_> {
        let Self { position, status, start, end, callsite, thread, .. } = *self;
        let (name, op, links) = (&self.name, &self.op, &self.links);
        SpanOutline { position, name, op, status, start, end, links, callsite, thread }
    }

    fn write_data(&self, out: &mut Object<'_>) {
        self.outline().write_own_data(out, |key| self.data.contains_key(key));
        self.data.iter().for_each(|(key, value)| out.entry(key, value));
    }

    /// Writes it as a transaction's `trace` context.
    pub(super) fn write_root(&self, out: &mut Object<'_>) {
        self.outline().write_shared(out, |data| self.write_data(data));
    }

    pub(super) fn write_child(&self, out: &mut Object<'_>) {
        self.outline().write_child(out, |data| self.write_data(data));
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
        self.outline().write_links(out);
        let mut own = vec![(LINE.to_owned(), self.callsite.line().into())];
        let thread = self.thread.to_string();
        for (key, text) in own_texts(self.callsite).chain([(THREAD, &*thread)]) {
            own.extend((!self.data.contains_key(key)).then(|| (key.to_owned(), text.into())));
        }
        self.data.extend(own);
        self.data.insert("sentry.op".into(), self.op.into());
        self.data.insert("sentry.origin".into(), ORIGIN.into());
        if self.status != SpanStatus::Ok {
            self.data.insert("sentry.status.message".into(), self.status.name().into());
        }
        write_attributes(out, &self.data);
    }
}

pub(crate) fn fit_name_and_op(name: &mut String, op: &mut String) {
    cut(name, MAX_MESSAGE);
    cut_line(op, 128);
}

/// The texts about its callsite that we add to a span's data.
fn own_texts<'a>(callsite: &Metadata<'a>) -> impl Iterator<Item = (&'static str, &'a str)> {
    let texts = [
        ("sentry.tracing.target", Some(callsite.target())),
        ("code.module.name", callsite.module_path()),
        // The server scrubs a module such as `auth` under the official SDK's names above.
        ("code.namespace", callsite.module_path()),
        ("code.file.path", callsite.file()),
    ];
    texts.into_iter().filter_map(|(key, text)| Some((key, text?)))
}

/// All of a span but its fields, so that it can be written without being a [`Span`].
pub(crate) struct SpanOutline<'a> {
    pub(crate) position: TracePosition,
    pub(crate) name: &'a str,
    pub(crate) op: &'a str,
    pub(crate) status: SpanStatus,
    pub(crate) start: Timestamp,
    pub(crate) end: Timestamp,
    pub(crate) links: &'a [Link],
    pub(crate) callsite: &'static Metadata<'static>,
    pub(crate) thread: u32,
}

impl SpanOutline<'_> {
    /// Writes what we add to its data, but for the keys that a field `has_taken`.
    pub(crate) fn write_own_data(&self, out: &mut Object<'_>, has_taken: impl Fn(&str) -> bool) {
        for (key, text) in own_texts(self.callsite).filter(|(key, _)| !has_taken(key)) {
            out.field(key, text);
        }
        if !has_taken(THREAD) {
            let json = out.key(THREAD);
            json.push(b'"');
            self.thread.write_json(json);
            json.push(b'"');
        }
        out.optional(LINE, self.callsite.line().filter(|_| !has_taken(LINE)));
    }

    /// The keys that a child span shares with a transaction's `trace` context.
    fn write_shared(&self, out: &mut Object<'_>, data: impl FnOnce(&mut Object<'_>)) {
        self.position.write(out);
        out.optional("op", Some(self.op).filter(|op| !op.is_empty()));
        out.field("status", self.status.name());
        out.field("origin", ORIGIN);
        out.object("data", data);
        self.write_links(out);
    }

    pub(crate) fn write_child(&self, out: &mut Object<'_>, data: impl FnOnce(&mut Object<'_>)) {
        self.write_shared(out, data);
        out.field("description", self.name);
        out.field("start_timestamp", self.start);
        out.field("timestamp", self.end);
    }

    fn write_links(&self, out: &mut Object<'_>) {
        if !self.links.is_empty() {
            out.objects("links", self.links, |out, link| {
                out.field("trace_id", link.trace_id);
                out.field("span_id", link.span_id);
                out.field("sampled", link.sampled);
            });
        }
    }
}
