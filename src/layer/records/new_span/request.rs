//! Decides whether a new span begins a request, and where it lies in the one around it.

use super::record::{NewSpan, forks};
use crate::client::traces::{Request, Segment};
use crate::context::{Fields, Key, Role, conventions};
use crate::layer::state::callsite::Source;
use crate::layer::state::last_failure;
use crate::layer::state::open_span::{Depth, OpenSpan, SpanKind};
use crate::router::targets::is_served_request;

/// Gives a span its request and its depth in that. If it is further middleware of a request,
/// this returns the transaction that it replaces.
#[inline(never)]
pub(super) fn join_request<'a>(
    new: &NewSpan<'a>,
    span: &mut OpenSpan,
    fields: &mut Fields,
    is_wanted: bool,
) -> Option<&'a Segment> {
    let plan = new.plan;
    let above = span.request.as_ref();
    // A server's span is a transaction even under a span that lives as long as the server.
    if fields.roles().has(Role::Semantic)
        && !fields.roles().has(Role::Transaction)
        && above.is_some_and(|request| !request.is_served())
        && conventions::is_kind(fields.iter(), "server")
    {
        fields.push_bool(&Key::new(Role::Transaction, "sentry.transaction"), true);
    }
    let is_at_top = new.context.span.is_some_and(|parent| parent.depth != Depth::Inner);
    let joins = above.is_some_and(|request| match plan.source {
        // A second `ServerLayer` span further down is a request of its own, made in-process.
        Source::ServedRequest => {
            let mut spans = spans_of_request(new);
            spans.any(|it| it.may_be_request && it.starts_request)
                && (request.claim_for_server_layer() || is_at_top && is_in_server_layer(new))
        }
        _ => plan.opens_request && is_at_top && request.is_served(),
    });
    let begins = match above {
        Some(_) => !joins && (plan.opens_request || forks(fields)),
        None => is_wanted || plan.matched.marks_request,
    };
    if begins {
        let above = span.request.take();
        let request = begin_request(new, span, is_wanted);
        above.inspect(|above| request.store.copy_from(&above.store));
    } else {
        span.depth = depth(new, span);
    }
    (joins && plan.source == Source::ServedRequest).then(|| replaced(new))?
}

#[inline(always)]
pub(super) fn begin_request<'a>(
    new: &NewSpan<'_>,
    span: &'a mut OpenSpan,
    is_wanted: bool,
) -> &'a Request {
    let plan = new.plan;
    last_failure::forget();
    let request = Request::new();
    if plan.source == Source::ServedRequest {
        request.claim_for_server_layer();
    } else if plan.describes_request || plan.matched.is_middleware {
        request.mark_served();
    }
    if new.context.routing.keeps_traces && !is_wanted {
        request.time_hidden_root();
    }
    (span.starts_request, span.depth) = (true, Depth::Request);
    span.request.insert(request)
}

/// The spans above it, up to the one that began their request.
fn spans_of_request<'a>(new: &NewSpan<'a>) -> impl Iterator<Item = &'a OpenSpan> + use<'a> {
    let first = new.context.span.map(|parent| &**parent);
    std::iter::successors(first, |span| span.parent.as_deref().filter(|_| !span.starts_request))
}

fn is_in_server_layer(new: &NewSpan<'_>) -> bool {
    spans_of_request(new).any(|span| is_served_request(span.metadata))
}

/// The transaction that outer middleware began for the request that `ServerLayer` now serves.
fn replaced<'a>(new: &NewSpan<'a>) -> Option<&'a Segment> {
    let root = spans_of_request(new).find(|it| it.may_be_request && it.kind == SpanKind::Root)?;
    root.segment.as_deref()
}

#[inline]
fn depth(new: &NewSpan<'_>, span: &OpenSpan) -> Depth {
    let (plan, matched) = (new.plan, &new.plan.matched);
    let is_at_top = new.context.span.is_some_and(|parent| parent.depth != Depth::Inner);
    let is_served = || span.request.as_ref().is_some_and(|request| request.is_served());
    let is_like_middleware = plan.describes_request && !matched.has_own_route && is_served();
    if is_at_top && (matched.is_middleware || is_like_middleware || !plan.matched.is_followed()) {
        Depth::Middleware
    } else if plan.matched.is_followed() && (matched.is_middleware || plan.describes_request) {
        Depth::Request
    } else {
        Depth::Inner
    }
}
