//! Notes who handles a request, in the history of the request's span.
//!
//! That span also keeps the handler's callsite outside its lock, with the lowest bit set if it is a
//! span's. So most records learn from one number that they change nothing.

use std::sync::atomic::Ordering::Relaxed;

use tracing::Metadata;

use super::open_span::{Depth, OpenSpan};
use super::request_history::Handler;

/// It is no callsite's address, and differs from the 0 of a request that has no handler.
const NO_CALLSITE: usize = 2;

/// Notes a record that lies in `span`, if that makes it one directly under the request. `is_plain`
/// says that another record of its callsite would be the same handler.
#[inline(always)]
pub(crate) fn note(
    span: &OpenSpan,
    metadata: &Metadata<'_>,
    is_plain: bool,
    handler: impl FnOnce() -> Handler,
) {
    if let Some(owner) = request_above(span) {
        let (noted, is_span) = (owner.progress.handler.load(Relaxed), metadata.is_span());
        let callsite = if is_plain { std::ptr::from_ref(metadata).addr() } else { NO_CALLSITE };
        let new = callsite | usize::from(is_span);
        // An event never takes a span's place.
        if (is_span || noted & 1 == 0) && (new != noted || !is_plain) {
            set(owner, new, handler());
        }
    }
}

/// Notes a handler whose place any record takes.
pub(crate) fn note_hidden(span: &OpenSpan, handler: Handler) {
    let callsite = std::ptr::from_ref(handler.metadata).addr();
    request_above(span).inspect(|owner| set(owner, callsite, handler));
}

/// Whether a record in `span` would be the first handler of its request.
pub(crate) fn is_lacking(span: &OpenSpan) -> bool {
    request_above(span).is_some_and(|owner| owner.progress.handler.load(Relaxed) == 0)
}

/// Whether the handler of `owner` may have begun a transaction, which a plain one never has.
#[inline(always)]
pub(crate) fn may_have_segment(owner: &OpenSpan) -> bool {
    owner.progress.handler.load(Relaxed) == NO_CALLSITE | 1
}

/// The request's span, if a record in `span` lies directly under that.
#[inline]
fn request_above(span: &OpenSpan) -> Option<&OpenSpan> {
    match span.depth {
        Depth::Request => Some(span),
        Depth::Middleware => span.ancestors().find(|it| it.depth == Depth::Request),
        Depth::Inner => None,
    }
}

#[inline(never)]
fn set(owner: &OpenSpan, callsite: usize, handler: Handler) {
    owner.with_history(|history| {
        owner.progress.handler.store(callsite, Relaxed);
        history.handler = Some(handler);
    });
}
