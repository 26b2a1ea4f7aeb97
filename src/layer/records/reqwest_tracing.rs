//! Makes one span of a call that both reqwest-tracing and our client middleware describe.
//!
//! Ours is the one that is sent, as it has the URL and its id is in the request's headers.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::layer::state::callsite::{CallsitePlan, Source};
use crate::layer::state::open_span::OpenSpan;
use crate::router::targets::is_outgoing_request;

/// A custom backend makes the span in its own crate, so the target does not tell.
#[inline]
fn is_theirs(span: &OpenSpan) -> bool {
    span.metadata.name() == "HTTP request"
        && span.metadata.fields().field("error.cause_chain").is_some()
}

/// The parent of a new span. Ours takes the place of theirs, if that is around it.
#[inline]
pub(super) fn parent_for<'a>(
    plan: &CallsitePlan,
    parent: Option<&'a Arc<OpenSpan>>,
) -> Option<&'a Arc<OpenSpan>> {
    match parent {
        Some(theirs) if plan.source == Source::OutgoingRequest && is_theirs(theirs) => {
            theirs.progress.is_superseded.store(true, Relaxed);
            theirs.parent.as_ref()
        }
        _ => parent,
    }
}

#[inline]
pub(super) fn supersede_if_inside_ours(span: &OpenSpan) {
    if is_theirs(span) && span.parent.as_ref().is_some_and(|it| is_outgoing_request(it.metadata)) {
        span.progress.is_superseded.store(true, Relaxed);
    }
}
