//! Warns when a filter of the subscriber hides what a route wants.
//!
//! A global filter has the last word, so such records never reach the layer. It can only ask the
//! subscriber about them: for each route at the start, and for each callsite when it is first used.

use std::sync::Arc;

use tracing::metadata::Kind as CallsiteKind;
use tracing::{Level, Metadata};

use super::{internals, lookup};
use crate::layer::state::layer_state::LayerState;
use crate::router::explain::{hidden_by_filter, probe};
use crate::router::filters::Wants;
use crate::router::route_match::RouteMatch;
use crate::router::routing::Routing;
use crate::router::targets::SQLX_QUERY;
use crate::sys::diagnostics::say;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum HiddenBy {
    GlobalFilter,
    /// A filter that was put around our layer with `with_filter`.
    LayerFilter,
}

pub(crate) fn hidden_by(layer: &Arc<LayerState>, metadata: &Metadata<'_>) -> Option<HiddenBy> {
    match internals::ask(&lookup::dispatch_of(layer)?, metadata) {
        (false, _) => Some(HiddenBy::GlobalFilter),
        (true, asked) => (!asked.contains(&layer.number)).then_some(HiddenBy::LayerFilter),
    }
}

/// Asks about each route's own crates. A family such as `acme_*` has to wait for its callsites.
pub(crate) fn check_routes(layer: &Arc<LayerState>, routing: &Routing) {
    for (index, route) in routing.routes.iter().enumerate() {
        if routing
            .table
            .lookup(SQLX_QUERY, None)
            .is_some_and(|it| it.route == index && it.entry != "*")
        {
            check_query(layer, routing, &probe(SQLX_QUERY, Level::DEBUG, CallsiteKind::EVENT));
        }
        for target in route.targets.iter().filter(|target| !target.ends_with('*')) {
            check_error(layer, routing, index, &probe(target, Level::ERROR, CallsiteKind::EVENT));
        }
    }
}

pub(crate) fn check_callsite(layer: &Arc<LayerState>, metadata: &'static Metadata<'static>) {
    let routing = layer.router.routing();
    let Some(home) = routing.lookup(metadata) else { return };
    if metadata.target() == SQLX_QUERY {
        check_query(layer, &routing, metadata);
    } else if metadata.is_event() {
        check_error(layer, &routing, home, metadata);
    }
    let matched = RouteMatch::new(&routing, metadata);
    if matched.is_followed()
        && !layer.wrapper_warning.is_given()
        && hidden_by(layer, metadata) == Some(HiddenBy::LayerFilter)
    {
        layer.wrapper_warning.warn(format_args!(
            "the filter around `SentryLayer` hides `{}` at {} from it, so breadcrumbs and spans are \
             lost and requests may mix; remove `with_filter`, and set the router's `filter` option",
            metadata.target(),
            metadata.level()
        ));
    }
}

fn check_error(layer: &Arc<LayerState>, routing: &Routing, home: usize, metadata: &Metadata<'_>) {
    let route = if routing.inherits(home) { routing.fallback } else { Some(home) };
    let sends = |route| {
        routing.client(route).is_some()
            && routing.wants(route, Some(home), metadata, |it| it.max_level()).has(Wants::ERROR)
    };
    if route.is_some_and(sends) {
        warn_if_hidden(layer, &routing.routes[home].name, "its errors", metadata);
    }
}

fn check_query(layer: &Arc<LayerState>, routing: &Routing, metadata: &Metadata<'_>) {
    if let Some(home) = routing.lookup(metadata)
        && RouteMatch::new(routing, metadata).is_possible
    {
        warn_if_hidden(layer, &routing.routes[home].name, "the queries that sqlx logs", metadata);
    }
}

fn warn_if_hidden(layer: &Arc<LayerState>, route: &str, what: &str, metadata: &Metadata<'_>) {
    let warned = &layer.warned_routes;
    let is_new = !warned.lock().contains(route);
    if is_new && hidden_by(layer, metadata).is_some() && warned.lock().insert(route.to_owned()) {
        let advice = hidden_by_filter(what, metadata.target(), *metadata.level());
        say(format_args!("warning: route `{route}`: {advice}"));
    }
}
