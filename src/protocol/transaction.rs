//! A root span with its children: one project's part of a request.

use std::collections::BTreeMap;

use super::common::{Common, common_accessors};
use super::json::{Object, write_object};
use super::limits::{MAX_NAME, MAX_PAYLOAD, cut_line};
use super::outcome::named;
use super::propagation::Dsc;
use super::span::Span;
use super::user::User;
use super::value::Value;

named! {
    /// Where a transaction's name comes from.
    NameSource {
        Custom = "custom",
        Url = "url",
        Route = "route",
        View = "view",
        Component = "component",
        Task = "task",
    }
}

/// Relay silently cuts the list at 819,200 bytes, counting what it has added to each span.
const MAX_SPANS_BYTES: usize = 810_000;
/// It adds about 160 bytes, the transaction's name, and the name in the sampling context.
const ADDED_TO_SPAN: usize = 200;

/// A finished transaction, as hooks see it.
///
/// ```
/// let builder = tracing_sentry_router::Router::builder().before_send_transaction(|mut transaction| {
///     transaction.spans_mut().retain(|span| span.name() != "poll");
///     Some(transaction)
/// });
/// ```
#[derive(Clone, Debug)]
pub struct Transaction {
    pub(crate) common: Common,
    pub(crate) root: Span,
    pub(crate) source: NameSource,
    pub(crate) spans: Vec<Span>,
    /// The `profile` context: a key and the id that it names.
    pub(crate) profile: Option<(&'static str, String)>,
}

impl Transaction {
    accessors! {
        /// The root span, whose name is the transaction's.
        borrow root, root_mut: Span = root;
        /// The spans below the root, in the order in which they ended.
        list spans, spans_mut: Span = spans;
    }
    common_accessors!();

    /// The payload, cut to what Sentry keeps, and the number of child spans in it. `add_spans` may
    /// list further ones after its own.
    pub(crate) fn fit_and_write(
        &mut self,
        depth: usize,
        dsc: &Dsc,
        add_spans: impl FnOnce(&mut SpanList<'_>),
    ) -> (Vec<u8>, usize) {
        self.common.tags.append(&mut self.root.tags);
        self.common.fit(depth);
        self.root.fit(depth);
        cut_line(&mut self.root.name, MAX_NAME);
        let added =
            ADDED_TO_SPAN + self.root.name.len() + dsc.get("transaction").map_or(0, str::len);
        let (mut payload, mut count) = (Vec::with_capacity(8192), 0);
        write_object(&mut payload, |out| {
            out.field("type", "transaction");
            out.optional("transaction", Some(&self.root.name).filter(|name| !name.is_empty()));
            out.object("transaction_info", |info| info.field("source", self.source.name()));
            out.field("start_timestamp", self.root.start);
            out.field("timestamp", self.root.end);
            self.common.write(out, |contexts| {
                contexts.object("trace", |trace| self.root.write_root(trace));
                if let Some((key, id)) = &self.profile {
                    contexts.object("profile", |profile| profile.field(key, id));
                }
            });
            let json = out.key("spans");
            json.push(b'[');
            let mut list = SpanList { json, depth, added, room: MAX_SPANS_BYTES, count: 0 };
            self.spans.iter_mut().for_each(|span| list.push(span));
            add_spans(&mut list);
            list.json.push(b']');
            count = list.count;
        });
        (payload, count)
    }
}

/// A transaction's `spans` while they are written. One that does not fit is left out.
pub(crate) struct SpanList<'a> {
    json: &'a mut Vec<u8>,
    depth: usize,
    /// The bytes that Relay adds to each.
    added: usize,
    room: usize,
    count: usize,
}

impl SpanList<'_> {
    pub(crate) fn push(&mut self, span: &mut Span) {
        span.fit(self.depth);
        self.push_written(|out| span.write_child(out));
    }

    /// Adds the span that `write` describes, which must be within a span's own limits.
    pub(crate) fn push_written(&mut self, write: impl FnOnce(&mut Object<'_>)) {
        let before = self.json.len();
        self.json.extend((self.count > 0).then_some(b','));
        write_object(self.json, write);
        match self.room.checked_sub(self.json.len() - before + self.added) {
            Some(rest) if self.json.len() <= MAX_PAYLOAD => {
                (self.room, self.count) = (rest, self.count + 1);
            }
            _ => self.json.truncate(before),
        }
    }
}
