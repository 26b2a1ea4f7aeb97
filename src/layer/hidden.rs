//! Warns when a filter of the subscriber hides what a route wants.
//!
//! A global filter has the last word, so such records never reach the layer. It can only ask the
//! subscriber about them: for each route at the start, and for each callsite when it is first used.

use std::collections::HashSet;
use std::sync::Arc;

use tracing::metadata::Kind as CallsiteKind;
use tracing::{Level, Metadata};

use super::site::roles_of;
use super::{Core, current, interest};
use crate::context::role::Roles;
use crate::router::explain::{hidden_by_filter, probe};
use crate::router::filters::Wants;
use crate::router::routing::{Routing, SQLX_QUERY};
use crate::sys::diagnostics::{WarnOnce, say};
use crate::sys::fork::Inherited;

#[derive(Default)]
pub(super) struct Warnings {
    routes: Inherited<HashSet<String>>,
    wrapper: WarnOnce,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum HiddenBy {
    GlobalFilter,
    /// A filter that was put around our layer with `with_filter`.
    LayerFilter,
}

pub(super) fn hidden_by(core: &Arc<Core>, metadata: &Metadata<'_>) -> Option<HiddenBy> {
    match interest::ask(&current::dispatch_of(core)?, metadata) {
        (false, _) => Some(HiddenBy::GlobalFilter),
        (true, asked) => (!asked.contains(&core.number)).then_some(HiddenBy::LayerFilter),
    }
}

/// Asks about each route's own crates. A family such as `acme_*` has to wait for its callsites.
pub(super) fn check_routes(core: &Arc<Core>, routing: &Routing) {
    for (index, route) in routing.routes.iter().enumerate() {
        if routing
            .table
            .lookup(SQLX_QUERY, None)
            .is_some_and(|it| it.route == index && it.entry != "*")
        {
            check_query(core, routing, &probe(SQLX_QUERY, Level::DEBUG, CallsiteKind::EVENT));
        }
        for target in route.targets.iter().filter(|target| !target.ends_with('*')) {
            check_error(core, routing, index, &probe(target, Level::ERROR, CallsiteKind::EVENT));
        }
    }
}

pub(super) fn check_callsite(core: &Arc<Core>, metadata: &'static Metadata<'static>) {
    let routing = core.router.routing();
    let Some(home) = routing.lookup(metadata) else { return };
    if metadata.target() == SQLX_QUERY {
        check_query(core, &routing, metadata);
    } else if metadata.is_event() {
        check_error(core, &routing, home, metadata);
    }
    let placement = routing.place(metadata, roles_of(metadata), false);
    if (placement.is_possible || placement.marks_request)
        && !core.warnings.wrapper.is_given()
        && hidden_by(core, metadata) == Some(HiddenBy::LayerFilter)
    {
        core.warnings.wrapper.warn(format_args!(
            "the filter around `SentryLayer` hides `{}` at {} from it, so breadcrumbs and spans are \
             lost and requests may mix; remove `with_filter`, and set the router's `filter` option",
            metadata.target(),
            metadata.level()
        ));
    }
}

fn check_error(core: &Arc<Core>, routing: &Routing, home: usize, metadata: &Metadata<'_>) {
    let route = if routing.inherits(home) { routing.fallback } else { Some(home) };
    let sends = |route| {
        routing.client(route).is_some()
            && routing.wants(route, Some(home), metadata, |it| it.max_level()).has(Wants::ERROR)
    };
    if route.is_some_and(sends) {
        warn_if_hidden(core, &routing.routes[home].name, "its errors", metadata);
    }
}

fn check_query(core: &Arc<Core>, routing: &Routing, metadata: &Metadata<'_>) {
    if let Some(home) = routing.lookup(metadata)
        && routing.place(metadata, Roles::default(), false).is_possible
    {
        warn_if_hidden(core, &routing.routes[home].name, "the queries that sqlx logs", metadata);
    }
}

fn warn_if_hidden(core: &Arc<Core>, route: &str, what: &str, metadata: &Metadata<'_>) {
    let warned = &core.warnings.routes;
    let is_new = !warned.lock().contains(route);
    if is_new && hidden_by(core, metadata).is_some() && warned.lock().insert(route.to_owned()) {
        let advice = hidden_by_filter(what, metadata.target(), *metadata.level());
        say(format_args!("warning: route `{route}`: {advice}"));
    }
}
