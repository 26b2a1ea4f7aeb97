//! What a request's span remembers for the moment when middleware reports that it failed: who
//! handled it, and which errors it has sent already.

use std::sync::Arc;

use tracing::Metadata;

use super::route_ref::RouteRef;
use crate::client::traces::{Segment, is_or_wraps};
use crate::context::IsolationGroup;

const MAX_ERRORS: usize = 8;

#[derive(Default)]
pub(crate) struct RequestHistory {
    pub(crate) handler: Option<Handler>,
    errors: Vec<Arc<SentError>>,
    /// The callsites of the middleware that has reported a failure.
    reporters: Vec<usize>,
}

/// The last span directly under a request that has a route of its own, else the last such event.
#[derive(Clone)]
pub(crate) struct Handler {
    /// `None` if its `sentry.route` is `off`.
    pub(crate) route: Option<RouteRef>,
    pub(crate) metadata: &'static Metadata<'static>,
    /// The transaction that it began.
    pub(crate) segment: Option<Arc<Segment>>,
}

pub(crate) struct SentError {
    pub(crate) group: IsolationGroup,
    pub(crate) kind: ErrorKind,
    /// Its message and those of its exceptions.
    pub(crate) texts: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ErrorKind {
    Panic,
    MiddlewareReport,
    /// The handler itself logged it, and named no error that could be told from another.
    HandlersMessage,
    Other,
}

/// What a middleware's report says went wrong.
pub(crate) enum Cause {
    /// Only that the request failed.
    Unstated,
    Panic,
    /// The texts of an error.
    Error(Vec<String>),
}

impl RequestHistory {
    #[inline(never)]
    pub(crate) fn clear(&mut self) {
        let Self { handler, errors, reporters } = self;
        *handler = None;
        if !errors.is_empty() || !reporters.is_empty() {
            *self = Self::default();
        }
    }

    pub(crate) fn note_error(&mut self, error: Arc<SentError>) {
        self.errors.drain(..(self.errors.len() + 1).saturating_sub(MAX_ERRORS));
        self.errors.push(error);
    }

    /// For a root that may outlive many requests. Middleware reports each once, so a second report
    /// from the same callsite is about a new request.
    pub(crate) fn start_anew_if_seen(&mut self, reporter: usize) {
        if self.reporters.contains(&reporter) {
            (self.errors, self.reporters) = Default::default();
        }
        self.reporters.push(reporter);
    }

    /// Whether a route of `group` has heard of this failure. When that is not sure, it has not.
    pub(crate) fn has_sent(&self, cause: &Cause, group: IsolationGroup) -> bool {
        let is_same = |a: &str, b: &str| is_or_wraps(a, b) || is_or_wraps(b, a);
        self.errors.iter().any(|sent| match (cause, sent.kind) {
            (Cause::Panic, kind) => kind == ErrorKind::Panic,
            (_, ErrorKind::MiddlewareReport) => true,
            _ if sent.group != group => false,
            (Cause::Error(texts), ErrorKind::Other) => {
                texts.iter().any(|text| sent.texts.iter().any(|earlier| is_same(text, earlier)))
            }
            _ => true,
        })
    }
}
