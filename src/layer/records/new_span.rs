//! Gives a new span its route, and its place in a request and a trace.

use std::sync::Arc;

use tracing::Subscriber;

use tracing::span::{Attributes, Id, Record};
use tracing_subscriber::layer::Context;
use tracing_subscriber::registry::LookupSpan;

use super::context::{RecordContext, RouteOverride};
use super::reqwest_tracing;
use super::spans::act_on;
use super::visitor::{FieldVisitor, RouteName};
use crate::client::Client;
use crate::client::traces::{Parent, Request, Segment, SegmentStart, name_of};
use crate::config::{Filter, SpanMatch};
use crate::context::{ContextStore, Fields, Key, Role, Roles, conventions};
use crate::layer::state::callsite::{CallsitePlan, Source};
use crate::layer::state::last_failure;
use crate::layer::state::layer_state::LayerState;
use crate::layer::state::open_span::{Depth, OpenSpan, SpanKind};
use crate::layer::state::otel_ids::OtelIds;
use crate::layer::state::prefilled::Prefilled;
use crate::layer::state::request_history::Handler;
use crate::layer::state::thread_cache::ThreadCache;
use crate::protocol::{Category, Health, Reason, SpanId};
use crate::router::filters::Wants;
use crate::router::routing::Routing;
use crate::router::targets::is_served_request;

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
        return drop(plan.source.is_prefilled().then(Prefilled::pending));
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
        NewSpan::open(context, plan, attributes, &mut span);
    }
    layer.spans.get().insert(span.clone());
    cache.recent.remember(span);
}

/// Most spans only join the segment around them, and need none of the checks in [`NewSpan::open`].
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
        parent.note_handler(metadata, true, || Handler { route: route(), metadata, segment: None });
    }
    true
}

struct NewSpan<'a> {
    /// That of its parent.
    context: RecordContext<'a>,
    plan: &'a CallsitePlan,
    attributes: &'a Attributes<'a>,
    prefilled: Option<&'a Prefilled>,
}

impl NewSpan<'_> {
    /// Completes a span that has been begun, and that nothing else refers to yet.
    ///
    /// Each request comes through here once, with the processor's caches cold, so the size of the code
    /// on that path counts. What few spans need is kept out of line.
    #[inline(never)]
    fn open(
        context: RecordContext<'_>,
        plan: &CallsitePlan,
        attributes: &Attributes<'_>,
        shared: &mut Arc<OpenSpan>,
    ) {
        let prefilled = plan.source.is_prefilled().then(Prefilled::pending).flatten();
        let new = NewSpan { context, plan, attributes, prefilled: prefilled.as_deref() };
        let Some(span) = Arc::get_mut(shared) else { return };
        let Placed { route, client, is_timed, has_own_override } = new.place(span);
        (span.is_middleware, span.may_be_request) =
            (plan.matched.is_middleware, plan.may_be_request);
        span.may_check_in = plan.roles.has(Role::Monitor);
        if !context.routing.span_filters.is_empty() {
            span.matches = span_matches(context.routing, attributes);
        }

        let mut fields = std::mem::take(&mut span.own_data().fields);
        new.read_fields(client, route, &mut fields);
        let mut replaced = None;
        if context.span.is_none() && (client.is_some() || plan.matched.marks_request) {
            new.begin_request(span, ContextStore::default(), client.is_some());
        } else {
            replaced = new.join_request(span, &mut fields, client.is_some());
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
            new.tell_parent(
                span,
                route,
                has_own_override || has_own_route && plan.matched.is_followed(),
            );
        }
        let is_unrouted = route.is_none() && !span.is_overridden;
        let (group, context) = (span.group(), context.inside(shared));
        if let Some(head) = new.prefilled.and_then(|values| values.request.as_ref())
            && (client.is_some() || is_unrouted)
        {
            context.with_scope(|store| store.with(group, |own| own.request = Some(head.clone())));
        }
        if let Some(client) = client.filter(|_| asks_for_more) {
            act_on_all(context, client, shared);
        }
    }
}

/// Where a new span goes.
struct Placed<'a> {
    route: Option<usize>,
    /// The route's, if it wants the span.
    client: Option<&'a Arc<Client>>,
    is_timed: bool,
    has_own_override: bool,
}

impl<'a> NewSpan<'a> {
    /// Gives the span its route.
    #[inline(always)]
    fn place(&self, span: &mut OpenSpan) -> Placed<'a> {
        let plan = self.plan;
        let is_steered = plan.roles.has(Role::Route)
            || self.context.span.is_some_and(|parent| parent.is_overridden)
            || self.prefilled.is_some_and(|it| it.route.is_some() || it.caller.is_some());
        match (plan.home(), plan.matched.wants) {
            (Some((home, client)), Some(wants)) if wants.has(Wants::SEEN) && !is_steered => {
                span.set_route(self.context.view, home);
                let (route, client, is_timed) = (Some(home), Some(client), wants.has(Wants::SPAN));
                Placed { route, client, is_timed, has_own_override: false }
            }
            _ => self.place_by_all_rules(span),
        }
    }

    #[inline(never)]
    fn place_by_all_rules(&self, span: &mut OpenSpan) -> Placed<'a> {
        let Self { context, plan, attributes, .. } = *self;
        let own_override = self.own_override();
        let route_override = own_override.or_else(|| context.route_override(None));
        let home = || match self.prefilled.and_then(|values| values.caller) {
            Some(caller) => context.route_of_client(caller),
            None => plan.matched.home,
        };
        let route = context.route(route_override, || None, home);
        let wants = route.map(|route| context.wants(route, &plan.matched, attributes.metadata()));
        let wants = wants.unwrap_or_default();
        // A span that its route would not see leaves `inherit` as it was.
        match (wants.has(Wants::SEEN) || route_override.is_some(), route) {
            (true, Some(route)) => span.set_route(context.view, route),
            (true, None) => span.route = None,
            (false, _) => span.route = context.span.and_then(|parent| parent.route.clone()),
        }
        span.is_overridden = route_override.is_some();
        let client =
            route.filter(|_| wants.has(Wants::SEEN)).and_then(|it| context.routing.client(it));
        Placed {
            route,
            client,
            is_timed: wants.has(Wants::SPAN),
            has_own_override: own_override.is_some(),
        }
    }

    /// What its own `sentry.route` chooses.
    fn own_override(&self) -> Option<RouteOverride> {
        let mut named = RouteName::default();
        // A span that exists only for another layer's sake must not change where data goes.
        if self.plan.roles.has(Role::Route) && self.plan.matched.is_possible {
            self.attributes.record(&mut named);
        }
        let name = named.0.as_deref().or(self.prefilled.and_then(|it| it.route.as_deref()));
        let route_override = self.context.override_by_name(name?)?;
        if route_override != RouteOverride::Off {
            self.context.router.expect_overrides();
        }
        Some(route_override)
    }

    /// A span that no route wants is read only if it may describe a request or begin one.
    #[inline]
    fn read_fields(&self, client: Option<&Arc<Client>>, route: Option<usize>, fields: &mut Fields) {
        let plan = self.plan;
        fields.clear();
        let may_begin_request = plan.may_be_request || plan.roles.has_any(Roles::FORKING);
        let scrubber = match client {
            Some(client) => &client.scrubber,
            None if plan.matched.marks_request && may_begin_request => {
                &self.context.routing.scrubber
            }
            None => return,
        };
        let is_home = client.is_some() && plan.matched.home == route;
        match self.prefilled {
            Some(values) => fields.extend(&values.fields),
            None => self.attributes.record(&mut FieldVisitor::new(fields, plan, scrubber, is_home)),
        }
        client.inspect(|client| client.scrub_for_others(fields));
    }

    /// Gives a span its request and its depth in that. If it is further middleware of a request,
    /// this returns the transaction that it replaces.
    #[inline(never)]
    fn join_request(
        &self,
        span: &mut OpenSpan,
        fields: &mut Fields,
        is_wanted: bool,
    ) -> Option<&'a Segment> {
        let plan = self.plan;
        let above = span.request.as_ref();
        // A server's span is a transaction even under a span that lives as long as the server.
        if fields.roles().has(Role::Semantic)
            && !fields.roles().has(Role::Transaction)
            && above.is_some_and(|request| !request.is_served())
            && conventions::is_kind(fields.iter(), "server")
        {
            fields.push_bool(&Key::new(Role::Transaction, "sentry.transaction"), true);
        }
        let is_at_top = self.context.span.is_some_and(|parent| parent.depth != Depth::Inner);
        let joins = above.is_some_and(|request| match plan.source {
            // A second `ServerLayer` span further down is a request of its own, made in-process.
            Source::ServedRequest => {
                let mut spans = self.spans_of_request();
                spans.any(|it| it.may_be_request && it.starts_request)
                    && (request.claim_for_server_layer() || is_at_top && self.is_in_server_layer())
            }
            _ => plan.opens_request && is_at_top && request.is_served(),
        });
        let begins = match above {
            Some(_) => !joins && (plan.opens_request || forks(fields)),
            None => is_wanted || plan.matched.marks_request,
        };
        if begins {
            let store = above.map(|request| request.store.fork()).unwrap_or_default();
            self.begin_request(span, store, is_wanted);
        } else {
            span.depth = self.depth(span);
        }
        (joins && plan.source == Source::ServedRequest).then(|| self.replaced())?
    }

    #[inline(always)]
    fn begin_request(&self, span: &mut OpenSpan, store: ContextStore, is_wanted: bool) {
        let plan = self.plan;
        last_failure::forget();
        let request = Request::new(store);
        if plan.source == Source::ServedRequest {
            request.claim_for_server_layer();
        } else if plan.describes_request || plan.matched.is_middleware {
            request.mark_served();
        }
        if self.context.routing.keeps_traces && !is_wanted {
            request.time_hidden_root();
        }
        (span.request, span.starts_request, span.depth) = (Some(request), true, Depth::Request);
    }

    /// Tells the spans above of one that `may_handle` their request, or that describes their call.
    #[inline(never)]
    fn tell_parent(&self, span: &OpenSpan, route: Option<usize>, may_handle: bool) {
        if let Some(parent) = self.context.span.filter(|_| may_handle && !span.starts_request) {
            parent.note_handler(span.metadata, false, || Handler {
                route: route.map(|route| self.context.route_ref(route)),
                metadata: span.metadata,
                segment: span.segment.clone().filter(|_| span.kind == SpanKind::Root),
            });
        }
        reqwest_tracing::supersede_if_inside_ours(span);
    }

    /// The spans above it, up to the one that began their request.
    fn spans_of_request(&self) -> impl Iterator<Item = &'a OpenSpan> + use<'a> {
        let first = self.context.span.map(|parent| &**parent);
        std::iter::successors(first, |span| span.parent.as_deref().filter(|_| !span.starts_request))
    }

    fn is_in_server_layer(&self) -> bool {
        self.spans_of_request().any(|span| is_served_request(span.metadata))
    }

    /// The transaction that outer middleware began for the request that `ServerLayer` now serves.
    fn replaced(&self) -> Option<&'a Segment> {
        let root =
            self.spans_of_request().find(|it| it.may_be_request && it.kind == SpanKind::Root)?;
        root.segment.as_deref()
    }

    #[inline]
    fn depth(&self, span: &OpenSpan) -> Depth {
        let (plan, matched) = (self.plan, &self.plan.matched);
        let is_at_top = self.context.span.is_some_and(|parent| parent.depth != Depth::Inner);
        let is_served = || span.request.as_ref().is_some_and(|request| request.is_served());
        let is_like_middleware = plan.describes_request && !matched.has_own_route && is_served();
        if is_at_top && (matched.is_middleware || is_like_middleware || !plan.matched.is_followed())
        {
            Depth::Middleware
        } else if plan.matched.is_followed() && (matched.is_middleware || plan.describes_request) {
            Depth::Request
        } else {
            Depth::Inner
        }
    }
}

/// Whether these fields ask for a request and a transaction of their own.
#[inline]
fn forks(fields: &Fields) -> bool {
    fields.roles().has(Role::Trace) || flag(fields, Role::Transaction) == Some(true)
}

#[inline]
fn flag(fields: &Fields, role: Role) -> Option<bool> {
    #[cold]
    fn read(fields: &Fields, role: Role) -> Option<bool> {
        fields.get(role)?.as_bool()
    }
    fields.roles().has(role).then(|| read(fields, role))?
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

/// Lets the spans below an unwanted one continue the trace that came with it.
#[inline(never)]
fn pass_on_trace(span: &mut OpenSpan, fields: &Fields) {
    if let Some(request) = span.request.as_ref().filter(|_| fields.roles().has(Role::Trace)) {
        request
            .continue_trace(fields.filtered(|it| matches!(it.role, Role::Trace | Role::Baggage)));
        if span.starts_request {
            (span.segment, span.ids, span.forced) = (None, None, None);
        }
    }
}

/// Makes a wanted span a part of its parent's segment, or the root of a new one.
#[inline]
fn join_trace(
    span: &mut OpenSpan,
    client: &Arc<Client>,
    fields: &Fields,
    passes_span_filter: bool,
    replaces: Option<&Segment>,
    context: RecordContext<'_>,
) {
    let is_remote = fields.roles().has(Role::Trace);
    let ignored = &client.settings.ignore_spans;
    let is_timed = passes_span_filter && (ignored.is_empty() || !is_ignored(span, client, fields));
    span.forced = flag(fields, Role::Sampled).or(span.forced.filter(|_| !is_remote));

    if let Some(segment) = span.segment.as_ref().filter(|_| !forks(fields)) {
        if !is_timed {
            span.kind = SpanKind::Context;
            return;
        }
        if continues(segment, client, span.forced) {
            return make_child(span);
        }
    }

    let Some(request) = span.request.clone() else { return };
    let above = span.segment.take();
    let parent = match &above {
        _ if is_remote => Parent::Remote,
        Some(segment) => {
            let parent_id = span.parent.as_ref().and_then(|parent| parent.id_for_children());
            Parent::Local(segment.current(), parent_id)
        }
        None => Parent::None,
    };
    let start = SegmentStart {
        metadata: span.metadata,
        fields,
        parent,
        request,
        starts_request: span.starts_request,
        may_be_kept: context.routing.keeps_traces,
        replaces,
        is_timed,
        forced: span.forced,
        profiler: Some(context.router.profiler()),
    };
    start.request.note_session(client, Health::Clean);
    let segment = Segment::start(client, start);
    span.kind = SpanKind::Root;
    span.ids = Some((segment.root_id, segment.parent_id));
    span.start = segment.started();
    // What a health check calls is no more wanted than the check.
    span.forced = if segment.is_ignored() { Some(false) } else { span.forced };
    span.segment = Some(Arc::new(segment));
}

/// Whether a timed span of `client`, with this `sentry.sampled`, is a part of `segment`.
#[inline(always)]
fn continues(segment: &Segment, client: &Client, forced: Option<bool>) -> bool {
    segment.takes_spans_of(client)
        && forced.is_none_or(|forced| segment.agrees_with(forced))
        && !(segment.is_untraced() && client.is_tracing())
}

#[inline(always)]
fn make_child(span: &mut OpenSpan) {
    span.kind = SpanKind::Child;
    span.ids = Some((SpanId::random(), span.ids.map(|(parent_id, _)| parent_id)));
    span.start = span.segment.as_ref().and_then(|segment| segment.now());
}

/// Applies `ignore_spans`, and counts what it names.
#[cold]
fn is_ignored(span: &OpenSpan, client: &Client, fields: &Fields) -> bool {
    let is_ignored = client.settings.ignore_spans.matches(&name_of(span.metadata, fields.iter()).0);
    if is_ignored && client.is_tracing() {
        client.destination.count_dropped(Reason::Ignored, Category::Span, 1);
    }
    is_ignored
}
