//! Gives a new span its route, and its place in a request and a trace.
//!
//! Start with [`open`] below, which takes those three steps in turn.

mod record;
mod request;
mod route;
mod trace;

use std::sync::Arc;

use tracing::Subscriber;
use tracing::span::{Attributes, Id, Record};
use tracing_subscriber::layer::Context;
use tracing_subscriber::registry::LookupSpan;

use self::record::NewSpan;
use self::request::{begin_request, join_request};
use self::route::{Placed, place};
use self::trace::{continues, join_trace, make_child, pass_on_trace};
use super::context::RecordContext;
use super::reqwest_tracing;
use super::spans::act_on;
use super::visitor::FieldVisitor;
use crate::client::Client;
use crate::config::{Filter, SpanMatch};
use crate::context::{Role, Roles};
use crate::layer::state::callsite::CallsitePlan;
use crate::layer::state::handler;
use crate::layer::state::layer_state::LayerState;
use crate::layer::state::open_span::{OpenSpan, SpanKind};
use crate::layer::state::otel_ids::OtelIds;
use crate::layer::state::prefilled::Prefilled;
use crate::layer::state::request_history::Handler;
use crate::layer::state::thread_cache::ThreadCache;
use crate::router::routing::Routing;
use crate::sys::lock;
use crate::sys::thread::shielded;

#[inline(always)]
pub(crate) fn on_new<S: Subscriber + for<'a> LookupSpan<'a>>(
    layer: &LayerState,
    cache: &mut ThreadCache,
    attributes: &Attributes<'_>,
    id: &Id,
    ctx: &Context<'_, S>,
) {
    let metadata = attributes.metadata();
    let plan = cache.plans.get(&cache.view.0, metadata);
    let mut spare = cache.recent.take_spare(id);
    let named_parent = (attributes.parent(), attributes.is_contextual());
    let parent = cache.recent.parent((&layer.spans, layer.number), ctx, named_parent, Some(id));
    if !plan.matched.is_followed() && parent.is_none() {
        // The middleware opens its span a second time unless its values have been read.
        return Prefilled::read(plan.source.is_prefilled(), |_| ());
    }
    let span = match spare.as_mut().and_then(Arc::get_mut) {
        span @ Some(_) => span,
        None => OpenSpan::blank(&mut spare, metadata, OtelIds::new(&layer.subscriber)),
    };
    let Some(span) = span else { return };
    let parent = reqwest_tracing::parent_for(plan, parent);
    span.begin(id.into_u64(), metadata, parent);
    let context = RecordContext::new(layer, &cache.view, parent);
    let is_open = open_plain_child(context, plan, attributes, span);
    let Some(mut span) = spare else { return };
    if !is_open {
        Prefilled::read(plan.source.is_prefilled(), |prefilled| {
            open(&NewSpan { context, plan, attributes, prefilled }, &mut span);
        });
    }
    layer.spans.get().insert(span.clone());
    cache.recent.remember(span);
}

/// Most spans only join the segment around them, and need none of the checks in [`open`].
/// Returns whether this is such a one.
#[inline(always)]
fn open_plain_child(
    context: RecordContext<'_>,
    plan: &CallsitePlan,
    attributes: &Attributes<'_>,
    span: &mut OpenSpan,
) -> bool {
    let Some(parent) = context.span.filter(|it| plan.is_plain_span && !it.is_overridden) else {
        return false;
    };
    let (Some(segment), Some((home, client))) = (&parent.segment, plan.home()) else {
        return false;
    };
    if !continues(segment, client, parent.forced) {
        return false;
    }
    span.set_route(context.view, home);
    let fields = &mut span.own_data().fields;
    attributes.record(&mut FieldVisitor::new(fields, plan, &client.scrubber, true));
    client.scrub_for_others(fields);
    make_child(span);
    if plan.matched.has_own_route {
        let (route, metadata) = (|| Some(context.route_ref(home)), span.metadata);
        #[cfg(feature = "sentry-bridge")]
        super::hub::on_new_span(context.router, span, route);
        handler::note(parent, metadata, true, || Handler {
            route: route(),
            metadata,
            segment: None,
        });
    }
    true
}

/// Completes a span that has been begun, and that nothing else refers to yet.
///
/// Each request comes through here once, with the processor's caches cold, so the size of the code
/// on that path counts. What few spans need is kept out of line.
#[inline(never)]
fn open(new: &NewSpan<'_>, shared: &mut Arc<OpenSpan>) {
    let NewSpan { context, plan, attributes, .. } = *new;
    let Some(span) = Arc::get_mut(shared) else { return };
    let Placed { route, client, is_timed, has_own_override } = place(new, span);
    (span.is_middleware, span.may_be_request) = (plan.matched.is_middleware, plan.may_be_request);
    span.may_check_in = plan.roles.has(Role::Monitor);
    if !context.routing.span_filters.is_empty() {
        span.matches = span_matches(context.routing, attributes);
    }

    let mut fields = std::mem::take(&mut span.own_data().fields);
    new.read_fields(client, route, &mut fields);
    let mut replaced = None;
    if context.span.is_none() && (client.is_some() || plan.matched.marks_request) {
        begin_request(new, span, client.is_some());
    } else {
        replaced = join_request(new, span, &mut fields, client.is_some());
    }
    let has_own_route = plan.matched.has_own_route && !plan.matched.is_middleware;
    #[cfg(feature = "sentry-bridge")]
    super::hub::on_new_span(context.router, span, || {
        route.filter(|_| has_own_route).map(|route| context.route_ref(route))
    });
    match client {
        Some(client) => join_trace(span, client, &fields, is_timed, replaced, context),
        None => pass_on_trace(span, &fields),
    }
    if let Some(replaced) = replaced.filter(|_| client.is_some() || has_own_override) {
        replaced.give_way_to(span.segment.as_ref().filter(|_| client.is_some()));
    }
    let asks_for_more = fields.roles().has_any(Roles::REQUEST.with(Role::Monitor));
    std::mem::swap(&mut span.own_data().fields, &mut fields);
    if context.span.is_some() {
        tell_parent(
            context,
            span,
            route,
            has_own_override || has_own_route && plan.matched.is_followed(),
        );
    }
    let is_unrouted = route.is_none() && !span.is_overridden;
    let (group, context) = (span.group(), context.inside(shared));
    if let Some(head) = new.prefilled.and_then(|values| values.request)
        && (client.is_some() || is_unrouted)
    {
        context.with_scope(|store| store.with(group, |own| own.request = Some(head.clone())));
    }
    if let Some(client) = client.filter(|_| asks_for_more) {
        act_on_all(context, client, shared);
    }
}

/// Tells the spans above of one that `may_handle` their request, or that describes their call.
#[inline(never)]
fn tell_parent(
    context: RecordContext<'_>,
    span: &OpenSpan,
    route: Option<usize>,
    may_handle: bool,
) {
    if let Some(parent) = context.span.filter(|_| may_handle && !span.starts_request) {
        handler::note(parent, span.metadata, false, || Handler {
            route: route.map(|route| context.route_ref(route)),
            metadata: span.metadata,
            segment: span.segment.clone().filter(|_| span.kind == SpanKind::Root),
        });
    }
    reqwest_tracing::supersede_if_inside_ours(span);
}

/// Does what the fields of a new span ask for.
#[cold]
fn act_on_all(context: RecordContext<'_>, client: &Client, span: &OpenSpan) {
    let fields = lock(&span.data).fields.clone();
    act_on(context, client, &fields);
}

#[cold]
fn span_matches(routing: &Routing, attributes: &Attributes<'_>) -> Box<[(Arc<Filter>, SpanMatch)]> {
    let filters = &routing.span_filters;
    // `EnvFilter` never sees a span that is more verbose than all of its directives.
    if *attributes.metadata().level() > routing.max_level() {
        return Box::default();
    }
    let matches = filters
        .iter()
        .filter_map(|filter| Some((filter.clone(), filter.match_span(attributes.metadata())?)));
    matches
        .inspect(|(_, found)| _ = shielded(|| found.record(&Record::new(attributes.values()))))
        .collect()
}
