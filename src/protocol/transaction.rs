//! A root span with its children: one project's part of a request.

use std::collections::BTreeMap;

use super::common::{Common, common_accessors};
use super::json::{object_bytes, write_object};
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

    /// The payload, cut to what Sentry keeps. Spans that do not fit are removed from `self`.
    pub(crate) fn fit_and_write(&mut self, depth: usize, dsc: &Dsc) -> Vec<u8> {
        self.common.tags.append(&mut self.root.tags);
        self.common.fit(depth);
        self.root.fit(depth);
        cut_line(&mut self.root.name, MAX_NAME);
        let added =
            ADDED_TO_SPAN + self.root.name.len() + dsc.get("transaction").map_or(0, str::len);
        let mut room = MAX_SPANS_BYTES;
        object_bytes(|out| {
            out.field("type", "transaction");
            out.optional("transaction", Some(&self.root.name).filter(|name| !name.is_empty()));
            out.object("transaction_info", |info| info.field("source", self.source.name()));
            out.field("start_timestamp", self.root.start);
            out.field("timestamp", self.root.end);
            self.common.write(out, |contexts| {
                contexts.object("trace", |trace| self.root.write_shared(trace));
                if let Some((key, id)) = &self.profile {
                    contexts.object("profile", |profile| profile.field(key, id));
                }
            });
            let json = out.key("spans");
            json.push(b'[');
            let first = json.len();
            self.spans.retain_mut(|span| {
                let before = json.len();
                json.extend((before > first).then_some(b','));
                span.fit(depth);
                write_object(json, |out| span.write_child(out));
                let rest = room.checked_sub(json.len() - before + added);
                let rest = rest.filter(|_| json.len() <= MAX_PAYLOAD);
                match rest {
                    Some(rest) => room = rest,
                    None => json.truncate(before),
                }
                rest.is_some()
            });
            json.push(b']');
        })
    }
}
