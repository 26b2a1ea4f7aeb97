//! Works out what the table and the filters say about a callsite, whatever span it is used in.

use std::sync::atomic::Ordering;

use tracing::level_filters::LevelFilter;
use tracing::{Level, Metadata};

use super::filters::Wants;
use super::routing::Routing;
use super::targets::{MIDDLEWARE, SQLX_QUERY, TOWER, is_outgoing_request};
use crate::config::covers;
use crate::context::{Role, Roles};

/// What the table says about a callsite.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RouteMatch {
    /// The table's route, else the fallback.
    pub(crate) home: Option<usize>,
    /// What `home` wants, if no span around the record can change that.
    pub(crate) wants: Option<Wants>,
    /// Whether any record from here can matter, wherever it is made.
    pub(crate) is_possible: bool,
    /// Whether it is a span that keeps its request apart, even if no route wants it.
    pub(crate) marks_request: bool,
    /// Whether an entry names it, and not just `*` or one that inherits.
    pub(crate) has_own_route: bool,
    pub(crate) is_middleware: bool,
    /// Whether it is middleware without an entry of its own, whose failures go to the handler.
    pub(crate) follows_handler: bool,
}

impl RouteMatch {
    /// Whether the layer has a use for its records, which otherwise exist only for another layer's sake.
    #[inline]
    pub(crate) fn is_followed(&self) -> bool {
        self.is_possible || self.marks_request
    }

    /// The entry of `middleware` that names this record's target or module.
    fn middleware_of<'a>(routing: &'a Routing, metadata: &Metadata<'_>) -> Option<&'a str> {
        let paths = [Some(metadata.target()), metadata.module_path()];
        let mut entries = routing.settings.middleware.iter().map(String::as_str).chain(MIDDLEWARE);
        entries.find(|entry| paths.iter().flatten().any(|path| covers(entry, path)))
    }

    /// For a callsite that the program has really used, which counts as a match of its route.
    pub(crate) fn of_used(routing: &Routing, metadata: &Metadata<'_>) -> Self {
        let matched = Self::new(routing, metadata);
        matched.home.inspect(|&route| routing.routes[route].note_match());
        matched
    }

    pub(crate) fn new(routing: &Routing, metadata: &Metadata<'_>) -> Self {
        let (roles, has_overrides) =
            (Roles::of_fields(metadata), routing.has_overrides.load(Ordering::SeqCst));
        let home = routing.lookup(metadata);
        let inherits = home.is_some_and(|home| routing.inherits(home));
        // `enabled!` may stand for any record, a query may become a span, and a user or flag is
        // kept whatever its event becomes.
        let uses = if !metadata.is_event()
            || metadata.target() == SQLX_QUERY
            || roles.has_any(Roles::REQUEST)
        {
            Wants::SEEN
        } else {
            let metric =
                if roles.has_any(Roles::METRICS) { Wants::METRIC } else { Wants::default() };
            Wants::ERROR.or(Wants::BREADCRUMB).or(Wants::LOG).or(metric)
        };
        let at_best =
            |route: usize| routing.wants(route, home, metadata, |filter| filter.max_level());
        let is_wanted_at_home =
            home.is_some_and(|home| routing.client(home).is_some() && at_best(home).has(uses));
        let entry = routing.table.lookup(metadata.target(), metadata.module_path());
        let own_entry = entry.map(|found| found.entry).filter(|&entry| entry != "*" && !inherits);
        let middleware =
            Self::middleware_of(routing, metadata).filter(|_| !is_outgoing_request(metadata));
        // An entry for the crate around a module of middleware is not one for the middleware itself.
        let follows_handler = middleware.is_some_and(|middleware| {
            own_entry.is_none_or(|entry| {
                !MIDDLEWARE.contains(&middleware)
                    && covers(entry, middleware)
                    && !covers(middleware, entry)
            })
        });
        if middleware.is_some_and(|middleware| middleware != TOWER)
            && !routing.has_seen_middleware()
        {
            routing.has_seen_middleware.store(true, Ordering::Relaxed);
        }
        let lowest_root = if middleware.is_some() { Level::DEBUG } else { Level::INFO };
        let marks_request =
            metadata.is_span() && *metadata.level() <= lowest_root && routing.is_collecting();
        let reports_failure =
            follows_handler && !metadata.is_span() && *metadata.level() <= Level::WARN;
        let may_move =
            inherits || has_overrides || roles.has(Role::Route) || is_outgoing_request(metadata);
        let may_be_claimed = metadata.is_event() && roles.has_any(Roles::DATA);
        // Such a span is followed for the sake of what happens inside it.
        let steers = metadata.is_span()
            && (routing.span_filters.iter().any(|filter| filter.match_span(metadata).is_some())
                || roles.has(Role::Route) && *metadata.level() <= routing.max_level()
                || routing.has_inherit
                    && home.is_some_and(|home| !inherits && at_best(home).has(Wants::SEEN)));
        let is_possible = is_wanted_at_home
            || may_move && routing.distinct_routes().any(|route| at_best(route).has(uses))
            || may_be_claimed && routing.may_claim(metadata)
            || (steers || reports_failure) && routing.is_collecting();
        let is_fixed =
            |home: &usize| !inherits && !routing.routes[*home].filters.has_span_directives();
        let wants = home
            .filter(is_fixed)
            .map(|route| routing.wants(route, home, metadata, |_| LevelFilter::OFF));
        RouteMatch {
            home,
            wants,
            is_possible,
            marks_request,
            has_own_route: own_entry.is_some(),
            is_middleware: middleware.is_some(),
            follows_handler,
        }
    }
}
