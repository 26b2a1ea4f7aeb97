//! Makes an event into an error, a breadcrumb, a log and metrics, as its route wants.

use std::error::Error;
use std::sync::Arc;

use tracing::{Event, Metadata, Subscriber};
use tracing_subscriber::layer::Context;
use tracing_subscriber::registry::LookupSpan;

use super::bridged::LogRecord;
use super::context::RecordContext;
use super::middleware::{Assessment, FailedRequest};
use super::visitor::{EachError, FieldVisitor, FoundReport, RouteName};
use super::{spans, sqlx};
use crate::client::Client;
use crate::client::errors::CapturedError;
use crate::client::snapshot::ContextSnapshot;
use crate::client::telemetry::{CapturedRecord, TelemetryPipeline};
use crate::config::hooks::Hint;
use crate::context::{Fields, PackedBreadcrumb, Report, Role, Roles, SourceLocation, conventions};
use crate::layer::state::callsite::{CallsitePlan, Source};
use crate::layer::state::handler;
use crate::layer::state::layer_state::LayerState;
use crate::layer::state::otel_ids;
use crate::layer::state::request_history::Handler;
use crate::layer::state::thread_cache::ThreadCache;
use crate::protocol::{Level, Mechanism, Timestamp};
use crate::router::filters::Wants;
use crate::router::route_match::RouteMatch;
use crate::router::targets::TOWER;
use crate::stacktrace;
use crate::sys::lock;

/// How many spans an error may pass up through and still be known.
const MAX_PASSED_SPANS: usize = 64;

#[inline(always)]
pub(crate) fn on_event<S: Subscriber + for<'a> LookupSpan<'a>>(
    layer: &LayerState,
    cache: &mut ThreadCache,
    event: &Event<'_>,
    ctx: &Context<'_, S>,
) {
    let plan = cache.plans.get(&cache.view.0, event.metadata());
    if plan.matched.is_possible {
        // An event whose parent is a disabled span has none, though it lies in the current one.
        let is_contextual = event.is_contextual() || plan.matched.is_middleware && event.is_root();
        let span = cache.recent.parent(
            (&layer.spans, layer.number),
            ctx,
            (event.parent(), is_contextual),
            None,
        );
        handle(RecordContext::new(layer, &cache.view, span), event, plan, &mut cache.scratch);
    }
}

/// `fields` is a buffer to read the event into.
#[inline(always)]
pub(crate) fn handle(
    context: RecordContext<'_>,
    event: &Event<'_>,
    plan: &CallsitePlan,
    fields: &mut Fields,
) {
    if !plan.is_plain_breadcrumb || context.span.is_some_and(|span| span.is_overridden) {
        let send = || route_and_send(context, event, plan, fields);
        return otel_ids::during_event(event.metadata().target(), send);
    }
    // Most events are only breadcrumbs, and need none of the checks in `route_and_send`.
    let Some((home, client)) = plan.home() else { return };
    let metadata = event.metadata();
    if let Some(span) = context.span.filter(|_| plan.matched.has_own_route) {
        let route = || Some(context.route_ref(home));
        handler::note(span, metadata, true, || Handler { route: route(), metadata, segment: None });
    }
    event.record(&mut FieldVisitor::new(fields, plan, &client.scrubber, true));
    client.scrub_for_others(fields);
    let crumb = crumb_of(metadata, (*metadata.level()).into(), fields);
    context.add_breadcrumb(client.group, &crumb);
}

fn note_as_handler(context: RecordContext<'_>, matched: &RouteMatch, event: &Event<'_>) {
    let own = matched.home.filter(|_| matched.has_own_route && !matched.is_middleware);
    if let Some((span, index)) =
        context.span.zip(own.filter(|&it| context.routing.client(it).is_some()))
    {
        let route = || Some(context.route_ref(index));
        let (metadata, segment) = (event.metadata(), None);
        // Records from `log` share their callsites.
        let is_plain = metadata.target() != "log";
        handler::note(span, metadata, is_plain, || Handler { route: route(), metadata, segment });
    }
}

/// The route that claims an error in the event's fields.
///
/// A claim is on errors. A warning that mentions one stays where it was logged, unless the owner
/// would send it. What is an error at home is the owner's to send or not.
fn claimant(
    context: RecordContext<'_>,
    event: &Event<'_>,
    matched: &RouteMatch,
    metadata: &Metadata<'_>,
) -> Option<usize> {
    let (routing, mut claimant) = (context.routing, None);
    if routing.has_claims() {
        event.record(&mut EachError(|_, error: &(dyn Error + 'static)| {
            claimant = claimant.or_else(|| routing.claimant(error))
        }));
    }
    let wants_error = |route| context.wants(route, matched, metadata).has(Wants::ERROR);
    let is_error = |route| context.receiver(route).is_some_and(wants_error);
    let claimant = claimant.filter(|&route| is_error(route) || matched.home.is_some_and(is_error));
    claimant.inspect(|&route| routing.routes[route].note_match())
}

#[inline]
fn crumb_of<'a>(metadata: &Metadata<'a>, level: Level, fields: &'a Fields) -> PackedBreadcrumb<'a> {
    PackedBreadcrumb {
        timestamp: Timestamp::now(),
        level,
        kind: "log",
        category: metadata.target(),
        fields: fields.bytes(),
    }
}

#[inline(never)]
fn route_and_send(
    context: RecordContext<'_>,
    event: &Event<'_>,
    plan: &CallsitePlan,
    fields: &mut Fields,
) {
    let record = if plan.source == Source::Log { LogRecord::of(event) } else { None };
    let bridged = record.as_ref().map(|record| record.metadata(event));
    let bridged = bridged.as_ref();
    let matched = &bridged.map_or(plan.matched, |it| RouteMatch::of_used(context.routing, it));
    let metadata = bridged.unwrap_or(event.metadata());
    if matched.is_possible {
        note_as_handler(context, matched, event);
    }
    let is_report = matched.is_middleware && *metadata.level() <= tracing::Level::WARN;
    let failed =
        is_report.then(|| FailedRequest::at(context, event.is_root() || context.span.is_none()));

    let mut named = RouteName::default();
    if plan.roles.has(Role::Route) {
        event.record(&mut named);
    }
    let claimant = || claimant(context, event, matched, metadata);
    let home = || match failed.as_ref().filter(|_| matched.follows_handler) {
        Some(failed) => failed.route(matched.home),
        None => matched.home,
    };
    let chosen = context.route_override(named.0.as_deref());
    let Some(route) = context.route(chosen, claimant, home) else { return };
    let Some(client) = context.routing.client(route) else { return };
    let mut wants = context.wants(route, matched, metadata);
    if let Some(failed) = failed.as_ref().filter(|_| !wants.has(Wants::SEEN)) {
        wants = failed.wants_for_handlers_target(route, metadata);
    }
    if !wants.has(Wants::SEEN) {
        return;
    }

    let mut report = None;
    let wanted_report = (wants.has(Wants::ERROR) || is_report).then_some(&mut report);
    let visitor =
        FieldVisitor::new(fields, plan, &client.scrubber, plan.matched.home == Some(route));
    event.record(&mut visitor.with_report(wanted_report));
    let mut level =
        fields.text(Role::Level).and_then(Level::parse).unwrap_or((*metadata.level()).into());
    let assessment = failed.as_ref().map(|failed| {
        failed.assess(client, event.metadata(), fields, report.as_ref().map(|(_, report)| report))
    });
    let mut is_error = wants.has(Wants::ERROR);
    match assessment {
        // Middleware only warns of a 4xx, which this route has chosen to count as a failure.
        Some(Assessment::New(Some(status))) if status.as_http() < 500 && !is_error => {
            (is_error, level) = (true, level.max(Level::Error));
        }
        Some(Assessment::NoFailure | Assessment::AlreadySent) if metadata.target() == TOWER => {
            return;
        }
        Some(Assessment::NoFailure | Assessment::AlreadySent) if is_error => {
            client.count_suppressed();
            is_error = false;
        }
        _ => {}
    }
    if let Some(span) =
        context.span.filter(|_| level >= Level::Error && assessment != Some(Assessment::NoFailure))
        && span.visible().is_none_or(|visible| visible.group() == client.group)
    {
        span.fail();
    }
    if fields.roles().has_any(Roles::REQUEST) {
        spans::apply_to_request(context, client, fields);
    }
    if plan.source == Source::SqlxQuery {
        sqlx::rewrite(context, client, event.metadata(), wants, fields);
    }
    let wanted = WantedEvent { context, client, event, bridged, level };
    if wants.has(Wants::LOG) {
        TelemetryPipeline(client).capture_log(fields.bytes().len(), || wanted.record(fields));
    }
    if wants.has(Wants::METRIC) && fields.roles().has_any(Roles::METRICS) {
        let count = fields.iter().filter(|field| Roles::METRICS.has(field.role)).count();
        TelemetryPipeline(client)
            .capture_metrics(count, fields.bytes().len(), || wanted.record(fields));
    }
    // Before the breadcrumb, so that an error does not follow itself.
    match (failed, assessment) {
        (Some(failed), Some(Assessment::New(status))) if is_error => {
            let (mut described, mut report) = (fields.clone(), report);
            failed.describe(client, status, &mut described, &mut report);
            wanted.send_error(&described, report, true);
        }
        _ if is_error => wanted.send_error(fields, report, false),
        _ => {}
    }
    if wants.has(Wants::BREADCRUMB) && context.routing.max_breadcrumbs > 0 {
        wanted.add_breadcrumb(plan.source, fields);
    }
}

/// An event that its route wants.
struct WantedEvent<'a> {
    context: RecordContext<'a>,
    client: &'a Arc<Client>,
    event: &'a Event<'a>,
    /// The real metadata of a record from `log`.
    bridged: Option<&'a Metadata<'a>>,
    level: Level,
}

impl WantedEvent<'_> {
    #[inline]
    fn metadata(&self) -> &Metadata<'_> {
        self.bridged.unwrap_or(self.event.metadata())
    }

    fn location(&self) -> SourceLocation {
        self.bridged
            .map_or_else(|| SourceLocation::of(self.event.metadata()), SourceLocation::copied)
    }

    fn record(&self, fields: &Fields) -> CapturedRecord {
        let scope = self.context.with_scope(|store| store.attributes(self.client.group));
        let snapshot =
            ContextSnapshot { scope, ..self.context.snapshot(self.client) }.with_own_user(fields);
        CapturedRecord {
            timestamp: Timestamp::now(),
            level: self.level,
            location: self.location(),
            fields: fields.clone(),
            snapshot,
        }
    }

    /// Calls `work` once, with the hint for the error in the field `name`, or in any field.
    fn with_hint(&self, name: Option<&str>, work: impl FnOnce(&Hint<'_>)) {
        let hint = Hint { route: &self.client.name, error: None, metadata: Some(self.metadata()) };
        let mut work = Some(work);
        self.event.record(&mut EachError(|field, error: &(dyn Error + 'static)| {
            if let Some(work) = work.take_if(|_| name.is_none_or(|name| name == field)) {
                work(&Hint { error: Some(error), ..hint });
            }
        }));
        work.into_iter().for_each(|work| work(&hint));
    }

    #[inline]
    fn add_breadcrumb(&self, source: Source, fields: &mut Fields) {
        let Self { client, context, .. } = *self;
        let max_count = context.routing.max_breadcrumbs;
        client.scrub_for_others(fields);
        let mut crumb = crumb_of(self.metadata(), self.level, fields);
        if source == Source::SqlxQuery {
            (crumb.kind, crumb.category) = ("query", "query");
        }
        if client.hooks.before_breadcrumb.is_empty() {
            context.add_breadcrumb(client.group, &crumb);
        } else {
            self.with_hint(None, |hint| {
                context.with_breadcrumbs(|store| {
                    client.add_breadcrumb(store, crumb.to_breadcrumb(), hint, max_count)
                })
            });
        }
    }

    fn send_error(&self, captured: &Fields, report: FoundReport, is_from_middleware: bool) {
        let (name, mut report) =
            report.map_or((None, Report::default()), |(name, report)| (Some(name), report));
        conventions::apply_exception_fields(captured, &mut report);
        let visible = self.context.span.and_then(|span| span.visible());
        if let Some((request, visible)) =
            self.context.request().zip(visible).filter(|_| name.is_some() && !is_from_middleware)
        {
            let above =
                visible.ancestors().skip(1).take(MAX_PASSED_SPANS).map(|span| span.id).collect();
            // `#[instrument(err)]` adds no message. One who writes a message has more to say.
            if request.note_and_check_passing_up(self.client, &report, visible.id, above)
                && !captured.roles().has(Role::Message)
            {
                return self.client.count_suppressed();
            }
        }
        let mut fields = captured.filtered(|field| name.is_none_or(|name| field.name() != name));
        // `#[instrument(err)]` has no other place for these than its span.
        let own_span = visible.filter(|visible| visible.group() == self.client.group);
        if let Some(data) = own_span.map(|visible| lock(&visible.data)) {
            let missing = [Role::Fingerprint, Role::Level]
                .into_iter()
                .filter(|role| !captured.roles().has(*role));
            missing
                .filter_map(|role| data.fields.get(role))
                .for_each(|field| fields.push_field(field));
        }
        let level = fields.text(Role::Level).and_then(Level::parse).unwrap_or(self.level);
        let error = CapturedError::new(level, Mechanism::Tracing, self.location(), fields, report);
        self.context.note_error(self.client.group, &error, is_from_middleware);
        let stack = || stacktrace::capture(std::ptr::from_ref(self.event).addr());
        self.with_hint(name, |hint| _ = self.context.capture(self.client, error, hint, stack));
    }
}
