//! What a request's span remembers for the moment when middleware reports that it failed: who
//! handled it, and which errors it has sent already.

use std::sync::Arc;

use tracing::Metadata;

use super::node::RouteRef;
use crate::client::request::is_or_wraps;
use crate::client::traces::Segment;
use crate::context::store::Realm;

const MAX_ERRORS: usize = 8;

#[derive(Default)]
pub(super) struct Exchange {
    pub(super) handler: Option<Handler>,
    errors: Vec<Arc<SentError>>,
    /// The callsites of the middleware that has reported a failure.
    reporters: Vec<usize>,
}

/// The last span directly under a request that has a route of its own, else the last such event.
#[derive(Clone)]
pub(super) struct Handler {
    /// `None` if its `sentry.route` is `off`.
    pub(super) route: Option<RouteRef>,
    pub(super) metadata: &'static Metadata<'static>,
    /// The transaction that it began.
    pub(super) segment: Option<Arc<Segment>>,
}

pub(super) struct SentError {
    pub(super) realm: Realm,
    pub(super) kind: ErrorKind,
    /// Its message and those of its exceptions.
    pub(super) texts: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ErrorKind {
    Panic,
    MiddlewareReport,
    /// The handler itself logged it, and named no error that could be told from another.
    HandlersMessage,
    Other,
}

/// What a middleware's report says went wrong.
pub(super) enum Cause {
    /// Only that the request failed.
    Unstated,
    Panic,
    /// The texts of an error.
    Error(Vec<String>),
}

impl Exchange {
    pub(super) fn note_handler(&mut self, handler: Handler) {
        let is_span = |handler: &Handler| handler.metadata.is_span();
        if is_span(&handler) || !self.handler.as_ref().is_some_and(is_span) {
            self.handler = Some(handler);
        }
    }

    pub(super) fn note_error(&mut self, error: Arc<SentError>) {
        self.errors.drain(..(self.errors.len() + 1).saturating_sub(MAX_ERRORS));
        self.errors.push(error);
    }

    /// For a root that may outlive many requests: the same middleware speaks once about each.
    pub(super) fn start_anew_if_seen(&mut self, reporter: usize) {
        if self.reporters.contains(&reporter) {
            (self.errors, self.reporters) = Default::default();
        }
        self.reporters.push(reporter);
    }

    /// Whether a route of `realm` has heard of this failure. When that is not sure, it has not.
    pub(super) fn has_sent(&self, cause: &Cause, realm: Realm) -> bool {
        let is_same = |a: &str, b: &str| is_or_wraps(a, b) || is_or_wraps(b, a);
        self.errors.iter().any(|sent| match (cause, sent.kind) {
            (Cause::Panic, kind) => kind == ErrorKind::Panic,
            (_, ErrorKind::MiddlewareReport) => true,
            _ if sent.realm != realm => false,
            (Cause::Error(texts), ErrorKind::Other) => {
                texts.iter().any(|text| sent.texts.iter().any(|earlier| is_same(text, earlier)))
            }
            _ => true,
        })
    }
}
