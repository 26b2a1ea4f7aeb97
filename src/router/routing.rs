//! One configuration, ready to answer: which route owns this record, and what does it want of it?
//!
//! It never changes. A reload makes a new one, and open spans keep the one that they began in.

use std::collections::{HashMap, HashSet};
use std::error::Error;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tracing::Metadata;
use tracing::level_filters::LevelFilter;

use super::consent::Consent;
use super::filters::{Filters, Wants};
use super::projects::ProjectRegistry;
use crate::client::Client;
use crate::client::profiles::Routes;
use crate::config::{Claim, ConfigError, Destination, Filter, Plan, RouterSettings, Table};
use crate::context::IsolationGroup;
use crate::context::report::sources;
use crate::protocol::{EventId, ResponseStatus};
use crate::scrub::Scrubber;

pub(crate) struct Routing {
    pub(crate) routes: Vec<RouteEntry>,
    pub(crate) table: Table,
    pub(crate) fallback: Option<usize>,
    pub(crate) settings: RouterSettings,
    /// Every filter that has span directives, once each.
    pub(crate) span_filters: Vec<Arc<Filter>>,
    /// A request's breadcrumbs serve all its projects, so it keeps as many as the greediest wants.
    pub(crate) max_breadcrumbs: usize,
    /// Whether any route keeps failed or slow traces, so that every route must say how a request went.
    pub(crate) keeps_traces: bool,
    by_name: HashMap<String, usize>,
    claims: Vec<(Claim, usize)>,
    /// The routes that send, grouped by their filters.
    filter_groups: Vec<Vec<usize>>,
    pub(super) has_inherit: bool,
    /// Until a span names its route, a callsite that the table gives to no one stays disabled.
    pub(super) has_overrides: Arc<AtomicBool>,
    /// The shared rules, for the fields of a request's span that no route wants.
    pub(crate) scrubber: Scrubber,
    /// Every status that some route counts as a failed request.
    failed_statuses: Vec<RangeInclusive<u16>>,
    pub(super) has_seen_middleware: AtomicBool,
}

pub(crate) struct RouteEntry {
    pub(crate) name: String,
    pub(crate) kind: RouteKind,
    pub(crate) targets: Vec<String>,
    pub(super) is_enabled: bool,
    pub(crate) filters: Filters,
    is_matched: AtomicBool,
}

pub(crate) enum RouteKind {
    Sends(Arc<Client>),
    /// With the filters that it sets itself.
    Inherits(Wants),
    Off,
}

impl RouteEntry {
    /// Its client, if it sends, whether or not that is switched on now.
    #[inline]
    pub(crate) fn client(&self) -> Option<&Arc<Client>> {
        if let RouteKind::Sends(client) = &self.kind { Some(client) } else { None }
    }
    pub(crate) fn note_match(&self) {
        if !self.is_matched() {
            self.is_matched.store(true, Ordering::Relaxed);
        }
    }

    pub(super) fn is_matched(&self) -> bool {
        self.is_matched.load(Ordering::Relaxed)
    }
}

impl Routing {
    pub(super) fn new(
        plan: Plan,
        registry: &ProjectRegistry,
        consent: &mut Consent,
        old: Option<&Self>,
    ) -> Result<Self, ConfigError> {
        let Plan { routes: plans, fallback, table, settings, shared } = plan;
        let mut connector = registry.connector(&settings).map_err(ConfigError::new)?;
        let mut names_by_dsns: HashMap<_, Vec<&str>> = HashMap::new();
        for plan in plans.iter().filter(|_| settings.spotlight.is_some()) {
            if let Destination::Dsns(dsns) = &plan.destination
                && !dsns.is_empty()
            {
                names_by_dsns.entry(dsns).or_default().push(&plan.name);
            }
        }
        let mut scrubbers = HashMap::new();
        let mut routes = Vec::with_capacity(plans.len());
        for plan in &plans {
            let filters = Filters::of(&plan.settings);
            let kind = match &plan.destination {
                Destination::Off => RouteKind::Off,
                Destination::Inherit => RouteKind::Inherits(filters.own(&Filters::of(&shared))),
                Destination::Dsns(dsns) => {
                    let label = names_by_dsns
                        .get(dsns)
                        .map_or_else(|| plan.name.clone(), |names| names.join(","));
                    let connected = connector.connect(dsns, &plan.delivery, label);
                    connected.map_err(|cause| ConfigError::for_route(&plan.name, cause))?.map_or(
                        RouteKind::Off,
                        |destination| {
                            let scrubber = scrubbers
                                .entry(Arc::as_ptr(&plan.settings))
                                .or_insert_with(|| Arc::new(Scrubber::new(&plan.settings)));
                            RouteKind::Sends(Arc::new(Client::new(
                                plan,
                                &shared,
                                destination,
                                scrubber.clone(),
                                consent.switch(&plan.name),
                            )))
                        },
                    )
                }
            };
            let earlier = old.and_then(|old| Some(&old.routes[old.named(&plan.name)?]));
            let is_matched = earlier
                .is_some_and(|route| route.targets == plan.targets && route.is_matched())
                .into();
            routes.push(RouteEntry {
                name: plan.name.clone(),
                kind,
                targets: plan.targets.clone(),
                is_enabled: plan.enabled,
                filters,
                is_matched,
            });
        }

        let mut groups: HashMap<_, Vec<usize>> = HashMap::new();
        for (index, route) in
            routes.iter().enumerate().filter(|(_, route)| matches!(route.kind, RouteKind::Sends(_)))
        {
            groups.entry(route.filters.identity()).or_default().push(index);
        }
        let mut seen = HashSet::new();
        let filters = routes.iter().flat_map(|route| route.filters.all());
        let span_filters = filters
            .filter(|filter| filter.has_span_directives() && seen.insert(Arc::as_ptr(filter)));
        let claims = plans
            .iter()
            .enumerate()
            .flat_map(|(index, plan)| plan.claims.iter().map(move |claim| (*claim, index)));
        let statuses = plans.iter().flat_map(|plan| &plan.settings.failed_request_status_codes);
        let failed_statuses: HashSet<_> = statuses.cloned().collect();
        Ok(Self {
            has_overrides: old.map(|old| old.has_overrides.clone()).unwrap_or_default(),
            scrubber: Scrubber::new(&shared),
            failed_statuses: failed_statuses.into_iter().collect(),
            has_seen_middleware: AtomicBool::new(!settings.middleware.is_empty()),
            span_filters: span_filters.cloned().collect(),
            keeps_traces: routes.iter().any(
                |route| matches!(&route.kind, RouteKind::Sends(client) if client.keeps_traces()),
            ),
            max_breadcrumbs: plans
                .iter()
                .map(|plan| plan.settings.max_breadcrumbs)
                .max()
                .unwrap_or(0),
            by_name: routes
                .iter()
                .enumerate()
                .map(|(index, route)| (route.name.replace('-', "_"), index))
                .collect(),
            claims: claims.collect(),
            filter_groups: groups.into_values().collect(),
            has_inherit: routes.iter().any(|route| matches!(route.kind, RouteKind::Inherits(_))),
            routes,
            table,
            fallback,
            settings,
        })
    }

    pub(crate) fn named(&self, name: &str) -> Option<usize> {
        self.by_name.get(name).or_else(|| self.by_name.get(&name.trim().replace('-', "_"))).copied()
    }

    /// A route's `enabled` option. One that a reload removed may still have spans open.
    pub(super) fn is_enabled(&self, name: &str) -> bool {
        self.named(name).is_none_or(|index| self.routes[index].is_enabled)
    }

    pub(crate) fn clients(&self) -> impl Iterator<Item = &Arc<Client>> {
        self.routes.iter().filter_map(RouteEntry::client)
    }

    /// The route's client, if it sends and is switched on.
    #[inline]
    pub(crate) fn client(&self, route: usize) -> Option<&Arc<Client>> {
        self.routes[route].client().filter(|client| client.is_on())
    }

    #[inline]
    pub(crate) fn inherits(&self, route: usize) -> bool {
        matches!(self.routes[route].kind, RouteKind::Inherits(_))
    }

    /// A target's *home*: the table's route for it, else the fallback.
    pub(crate) fn home(&self, target: &str, module_path: Option<&str>) -> Option<usize> {
        let home =
            self.table.lookup(target, module_path).map(|found| found.route).or(self.fallback);
        home.inspect(|&route| self.routes[route].note_match())
    }

    /// Like [`Self::home`], for a question that must not count as a match.
    pub(crate) fn lookup(&self, metadata: &Metadata<'_>) -> Option<usize> {
        self.table
            .lookup(metadata.target(), metadata.module_path())
            .map(|found| found.route)
            .or(self.fallback)
    }

    /// The route for code that no entry names.
    pub(crate) fn default_route(&self) -> Option<usize> {
        let for_everything = self.table.lookup("", None).map(|found| found.route);
        for_everything.filter(|&route| !self.inherits(route)).or(self.fallback)
    }

    /// A module's *owner*: the route whose entry names it. Shared dependencies and `*` own no stack frame.
    pub(crate) fn owner(&self, module: &str) -> Option<usize> {
        let found = self.table.lookup(module, None)?;
        (found.entry != "*" && !self.inherits(found.route)).then_some(found.route)
    }

    /// Whether a route is `off` or isolated, and so must not be given what is not surely its own.
    pub(crate) fn is_closed(&self, route: usize) -> bool {
        match &self.routes[route].kind {
            RouteKind::Sends(client) => client.group != IsolationGroup::SHARED,
            RouteKind::Inherits(_) => false,
            RouteKind::Off => true,
        }
    }

    /// Whether any route counts this status as a failed request.
    pub(crate) fn may_be_failure(&self, status: ResponseStatus) -> bool {
        self.failed_statuses.iter().any(|codes| codes.contains(&status.as_http()))
    }

    /// Whether the program uses a framework's middleware, whose root spans users may replace.
    #[inline]
    pub(crate) fn has_seen_middleware(&self) -> bool {
        self.has_seen_middleware.load(Ordering::Relaxed)
    }

    /// The level that `tracing` must let through. tower-http opens a request's span at `debug`.
    pub(crate) fn level_hint(&self) -> LevelFilter {
        if self.is_collecting() {
            self.max_level().max(LevelFilter::DEBUG)
        } else {
            LevelFilter::OFF
        }
    }

    /// The route that claims the deepest cause it can.
    pub(crate) fn claimant(&self, error: &(dyn Error + 'static)) -> Option<usize> {
        // `io::Error` hides the error that it wraps from `source`.
        let chain = sources(error).flat_map(|error| {
            let wrapped = error.downcast_ref::<std::io::Error>().and_then(|io| io.get_ref());
            [Some(error), wrapped.map(|inner| inner as &(dyn Error + 'static))]
        });
        let owner = |error| {
            self.claims.iter().find(|(claim, _)| (claim.matches)(error)).map(|(_, route)| *route)
        };
        chain.flatten().filter_map(owner).last()
    }

    /// A route of the project that holds this event, one that is switched on if there is any.
    pub(crate) fn holder_of(&self, event: EventId) -> Option<usize> {
        let holds = |route: &usize| matches!(&self.routes[*route].kind, RouteKind::Sends(client) if client.destination.mark() == event.mark());
        (0..self.routes.len()).filter(holds).min_by_key(|&route| self.client(route).is_none())
    }

    pub(crate) fn is_collecting(&self) -> bool {
        self.distinct_routes().next().is_some()
    }

    /// Whether a route that claims error types would send an event from this callsite as an error.
    pub(crate) fn may_claim(&self, metadata: &Metadata<'_>) -> bool {
        let would_send = |route| {
            self.wants(route, None, metadata, |filter| filter.max_level()).has(Wants::ERROR)
        };
        self.claims.iter().any(|&(_, route)| self.client(route).is_some() && would_send(route))
    }

    pub(crate) fn has_claims(&self) -> bool {
        !self.claims.is_empty()
    }

    /// One route for each set of filters that is in use now.
    pub(super) fn distinct_routes(&self) -> impl Iterator<Item = usize> {
        let first_on =
            |group: &Vec<usize>| group.iter().copied().find(|&route| self.client(route).is_some());
        self.filter_groups.iter().filter_map(first_on)
    }

    pub(crate) fn max_level(&self) -> LevelFilter {
        let Some(highest) =
            self.distinct_routes().map(|route| self.routes[route].filters.max_level()).max()
        else {
            return LevelFilter::OFF;
        };
        let guests = self
            .routes
            .iter()
            .filter(|route| matches!(route.kind, RouteKind::Inherits(own) if own.has(Wants::SEEN)));
        guests.map(|route| route.filters.max_level()).fold(highest, Ord::max)
    }

    /// What `route` wants of a record whose place in the table is `home`.
    pub(crate) fn wants(
        &self,
        route: usize,
        home: Option<usize>,
        metadata: &Metadata<'_>,
        in_scope: impl Fn(&Arc<Filter>) -> LevelFilter,
    ) -> Wants {
        let guest = home.and_then(|home| match &self.routes[home] {
            RouteEntry { kind: RouteKind::Inherits(own), filters, .. } => Some((filters, *own)),
            _ => None,
        });
        self.routes[route].filters.decide(guest, metadata, in_scope)
    }
}

impl Routes for Routing {
    fn settings(&self) -> &RouterSettings {
        &self.settings
    }

    fn all_clients(&self) -> Vec<&Arc<Client>> {
        self.clients().collect()
    }

    fn client_of(&self, module: &str) -> Option<Option<&Arc<Client>>> {
        self.owner(module).map(|route| self.client(route))
    }

    fn default_client(&self) -> Option<&Arc<Client>> {
        self.client(self.default_route()?)
    }
}
