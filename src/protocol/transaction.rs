//! A root span with its children: one project's part of a request.

use std::collections::BTreeMap;

use super::common::{Common, common_accessors};
use super::json::{object_bytes, write_object};
use super::limits::{MAX_NAME, cut_line};
use super::outcome::named;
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

/// Sentry silently cuts the list near 800 KiB, counting what it adds to each span.
const MAX_SPANS_BYTES: usize = 700_000;

/// A finished transaction, as hooks see it.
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
    pub(crate) fn fit_and_write(&mut self, depth: usize) -> Vec<u8> {
        self.common.tags.append(&mut self.root.tags);
        self.common.fit(depth);
        self.root.fit(depth);
        cut_line(&mut self.root.name, MAX_NAME);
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
                let fits = json.len() <= MAX_SPANS_BYTES;
                json.truncate(if fits { json.len() } else { before });
                fits
            });
            json.push(b']');
        })
    }
}
