//! Makes an event into an error, a breadcrumb, a log and metrics, as its route wants.

use std::error::Error;
use std::sync::Arc;

use tracing::{Event, Metadata, Subscriber};

use tracing_subscriber::layer::Context;
use tracing_subscriber::registry::LookupSpan;

use super::bridged::LogRecord;
use super::capture::{Capture, EachError, RouteName};
use super::exchange::Handler;
use super::failure::{Assessment, FailedRequest};
use super::local::{Local, View};
use super::node::RouteRef;
use super::place::{Place, StackSource};
use super::site::{Site, Source};
use super::{Core, spans, sqlx};
use crate::client::Client;
use crate::client::errors::Raised;
use crate::client::records::{Origin, Record};
use crate::config::hooks::Hint;
use crate::context::fields::Fields;
use crate::context::report::Report;
use crate::context::role::{Role, Roles};
use crate::context::trail::Crumb;
use crate::protocol::event::Mechanism;
use crate::protocol::level::Level;
use crate::protocol::time::Timestamp;
use crate::router::filters::Wants;
use crate::router::routing::{Placement, TOWER};
use crate::sys::lock;

/// How many spans an error may pass up through and still be known.
const MAX_PASSED_SPANS: usize = 64;

#[inline]
pub(super) fn on_event<S: Subscriber + for<'a> LookupSpan<'a>>(
    core: &Core,
    local: &mut Local,
    event: &Event<'_>,
    context: &Context<'_, S>,
) {
    let routing = &*local.view.0;
    let site = local.sites.get(core, routing, event.metadata());
    if site.placement.is_possible {
        let mut named_parent = (event.parent(), event.is_contextual());
        // An event whose parent is a disabled span has none, though it lies in the current one.
        let is_orphan = site.placement.is_middleware && event.is_root();
        named_parent.1 |= is_orphan;
        let node = local.recent.parent(core, context, named_parent, None);
        let place = Place { router: &core.router, routing, node };
        if site.is_plain_breadcrumb && !node.is_some_and(|node| node.is_pinned) {
            note_as_handler(place, &local.view, &site.placement, event);
            add_plain_breadcrumb(place, event, site, &mut local.scratch);
        } else {
            route_and_send(place, &local.view, event, site, &mut local.scratch);
        }
    }
}

/// Takes an event of our own middleware, which no subscriber has seen.
#[cfg(feature = "tower")]
pub(super) fn on_own_event(
    core: &Core,
    local: &mut Local,
    node: &Arc<super::node::Node>,
    event: &Event<'_>,
) {
    let routing = &*local.view.0;
    let site = local.sites.get(core, routing, event.metadata());
    let place = Place { router: &core.router, routing, node: Some(node) };
    route_and_send(place, &local.view, event, site, &mut local.scratch);
}

#[inline]
fn note_as_handler(place: Place<'_>, view: &Arc<View>, placement: &Placement, event: &Event<'_>) {
    let sends = |&home: &usize| {
        placement.has_own_route && !placement.is_middleware && place.routing.client(home).is_some()
    };
    if let Some((node, index)) = place.node.zip(placement.home.filter(sends)) {
        let route = || Some(RouteRef { view: view.clone(), index });
        node.note_handler(|| Handler { route: route(), metadata: event.metadata(), segment: None });
    }
}

/// What [`route_and_send`] would come to for such a site, without its checks.
#[inline]
fn add_plain_breadcrumb(place: Place<'_>, event: &Event<'_>, site: &Site, fields: &mut Fields) {
    if let Some(client) = site.placement.home.and_then(|home| place.routing.client(home)) {
        event.record(&mut Capture::new(fields, site, &client.scrubber, true));
        client.scrub_for_others(fields);
        let crumb = crumb_of(event.metadata(), (*event.metadata().level()).into(), fields);
        place.trail_store().add_crumb(client.realm, &crumb, place.routing.max_breadcrumbs);
    }
}

#[inline]
fn crumb_of<'a>(metadata: &Metadata<'a>, level: Level, fields: &'a Fields) -> Crumb<'a> {
    Crumb {
        timestamp: Timestamp::now(),
        level,
        kind: "log",
        category: metadata.target(),
        fields: fields.bytes(),
    }
}

fn route_and_send(
    place: Place<'_>,
    view: &Arc<View>,
    event: &Event<'_>,
    site: &Site,
    fields: &mut Fields,
) {
    let record = if site.source == Source::Log { LogRecord::of(event) } else { None };
    let bridged = record.as_ref().map(|record| record.metadata(event));
    let bridged = bridged.as_ref();
    let place_by_itself =
        |metadata| place.routing.place_used(metadata, Roles::default(), place.router.has_pins());
    let placement = &bridged.map_or(site.placement, place_by_itself);
    let metadata = bridged.unwrap_or(event.metadata());
    if placement.is_possible {
        note_as_handler(place, view, placement, event);
    }
    let is_report = placement.is_middleware && *metadata.level() <= tracing::Level::WARN;
    let failed =
        is_report.then(|| FailedRequest::at(place, event.is_root() || place.node.is_none()));

    let mut named = RouteName::default();
    if site.roles.has(Role::Route) {
        event.record(&mut named);
    }
    let claimant = || {
        let mut claimant = None;
        if place.routing.has_claims() {
            event.record(&mut EachError(|_, error: &(dyn Error + 'static)| {
                claimant = claimant.or_else(|| place.routing.claimant(error))
            }));
        }
        // A claim is on errors. A warning that mentions one stays where it was logged, unless the
        // owner would send it. What is an error at home is the owner's to send or not.
        let is_error = |route: usize| {
            place
                .host(route)
                .is_some_and(|route| place.wants(route, placement, metadata).has(Wants::ERROR))
        };
        claimant
            .filter(|&route| is_error(route) || placement.home.is_some_and(is_error))
            .inspect(|&route| place.routing.routes[route].note_match())
    };
    let home = || match failed.as_ref().filter(|_| placement.follows_handler) {
        Some(failed) => failed.route(placement.home),
        None => placement.home,
    };
    let Some(route) = place.route(place.pin(named.0.as_deref()), claimant, home) else { return };
    let Some(client) = place.routing.client(route) else { return };
    let mut wants = place.wants(route, placement, metadata);
    if let Some(failed) = failed.as_ref().filter(|_| !wants.has(Wants::SEEN)) {
        wants = failed.wanted_as_handlers(route, metadata);
    }
    if !wants.has(Wants::SEEN) {
        return;
    }

    let mut capture =
        Capture::new(fields, site, &client.scrubber, site.placement.home == Some(route))
            .with_report(wants.has(Wants::ERROR) || is_report);
    event.record(&mut capture);
    let report = capture.report;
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
    if let Some(node) =
        place.node.filter(|_| level >= Level::Error && assessment != Some(Assessment::NoFailure))
    {
        node.fail();
    }
    if fields.roles().has_any(Roles::REQUEST) {
        spans::apply_to_request(place, client, fields);
    }
    if site.source == Source::SqlxQuery {
        sqlx::rewrite(place, client, event.metadata(), wants, fields);
    }
    let seen = Seen { place, client, event, bridged, level };
    if wants.has(Wants::LOG) {
        client.capture_log(fields.bytes().len(), || seen.record(fields));
    }
    if wants.has(Wants::METRIC) && fields.roles().has_any(Roles::METRICS) {
        let count = fields.iter().filter(|field| Roles::METRICS.has(field.role)).count();
        client.capture_metrics(count, fields.bytes().len(), || seen.record(fields));
    }
    // Before the breadcrumb, so that an error does not follow itself.
    match (failed, assessment) {
        (Some(failed), Some(Assessment::New(status))) if is_error => {
            let mut described = fields.clone();
            failed.describe(client, status, &mut described);
            seen.send_error(&described, report, true);
        }
        _ if is_error => seen.send_error(fields, report, false),
        _ => {}
    }
    if wants.has(Wants::BREADCRUMB) && place.routing.max_breadcrumbs > 0 {
        seen.add_breadcrumb(site.source, fields);
    }
}

/// An event that its route wants.
struct Seen<'a> {
    place: Place<'a>,
    client: &'a Arc<Client>,
    event: &'a Event<'a>,
    /// The real metadata of a record from `log`.
    bridged: Option<&'a Metadata<'a>>,
    level: Level,
}

impl Seen<'_> {
    #[inline]
    fn metadata(&self) -> &Metadata<'_> {
        self.bridged.unwrap_or(self.event.metadata())
    }

    fn origin(&self) -> Origin {
        self.bridged.map_or_else(|| Origin::of(self.event.metadata()), Origin::copied)
    }

    fn record(&self, fields: &Fields) -> Record {
        let around = self.place.surroundings(self.client).with_own_user(fields);
        Record {
            timestamp: Timestamp::now(),
            level: self.level,
            origin: self.origin(),
            fields: fields.clone(),
            around,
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
        let (client, store, max_count) =
            (self.client, self.place.trail_store(), self.place.routing.max_breadcrumbs);
        client.scrub_for_others(fields);
        let mut crumb = crumb_of(self.metadata(), self.level, fields);
        if source == Source::SqlxQuery {
            (crumb.kind, crumb.category) = ("query", "query");
        }
        if client.hooks.before_breadcrumb.is_empty() {
            store.add_crumb(client.realm, &crumb, max_count);
        } else {
            self.with_hint(None, |hint| {
                client.add_breadcrumb(store, crumb.to_breadcrumb(), hint, max_count)
            });
        }
    }

    fn send_error(
        &self,
        captured: &Fields,
        report: Option<(&'static str, Report)>,
        is_from_middleware: bool,
    ) {
        let (name, report) =
            report.map_or((None, Report::default()), |(name, report)| (Some(name), report));
        let span = self.place.node.and_then(|node| node.visible());
        if let Some((request, span)) = self.place.request().zip(span).filter(|_| name.is_some()) {
            let above = span.lineage().skip(1).take(MAX_PASSED_SPANS).map(|node| node.id).collect();
            // `#[instrument(err)]` adds no message. One who writes a message has more to say.
            if request.is_passing_up(self.client, &report, span.id, above)
                && !captured.roles().has(Role::Message)
            {
                return self.client.count_suppressed();
            }
        }
        let mut fields = captured.filtered(|field| name.is_none_or(|name| field.name() != name));
        // `#[instrument(err)]` has no other place for these than its span.
        let own_span = span.filter(|span| span.realm() == self.client.realm);
        if let Some(state) = own_span.map(|span| lock(&span.state)) {
            let missing = [Role::Fingerprint, Role::Level]
                .into_iter()
                .filter(|role| !captured.roles().has(*role));
            missing
                .filter_map(|role| state.fields.get(role))
                .for_each(|field| fields.push_field(field));
        }
        let level = fields.text(Role::Level).and_then(Level::parse).unwrap_or(self.level);
        let raised =
            Raised { level, mechanism: Mechanism::Tracing, origin: self.origin(), fields, report };
        self.place.note_error(self.client.realm, &raised, is_from_middleware);
        let stack = StackSource::Above(std::ptr::from_ref(self.event).addr());
        self.with_hint(name, |hint| _ = self.place.capture(self.client, raised, hint, stack));
    }
}
