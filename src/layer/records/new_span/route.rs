//! Gives a new span its route.

use std::sync::Arc;

use super::record::NewSpan;
use crate::client::Client;
use crate::context::Role;
use crate::layer::records::context::RouteOverride;
use crate::layer::records::visitor::RouteName;
use crate::layer::state::open_span::OpenSpan;
use crate::router::filters::Wants;

/// Where a new span goes.
pub(super) struct Placed<'a> {
    pub(super) route: Option<usize>,
    /// The route's, if it wants the span.
    pub(super) client: Option<&'a Arc<Client>>,
    pub(super) is_timed: bool,
    pub(super) has_own_override: bool,
}

/// Most spans go to their callsite's own route, which the plan knows.
#[inline(always)]
pub(super) fn place<'a>(new: &NewSpan<'a>, span: &mut OpenSpan) -> Placed<'a> {
    let plan = new.plan;
    let is_steered = plan.roles.has(Role::Route)
        || new.context.span.is_some_and(|parent| parent.is_overridden)
        || new.prefilled.is_some_and(|it| it.route.is_some() || it.caller.is_some());
    match (plan.home(), plan.matched.wants) {
        (Some((home, client)), Some(wants)) if wants.has(Wants::SEEN) && !is_steered => {
            span.set_route(new.context.view, home);
            let (route, client, is_timed) = (Some(home), Some(client), wants.has(Wants::SPAN));
            Placed { route, client, is_timed, has_own_override: false }
        }
        _ => place_by_all_rules(new, span),
    }
}

#[inline(never)]
fn place_by_all_rules<'a>(new: &NewSpan<'a>, span: &mut OpenSpan) -> Placed<'a> {
    let NewSpan { context, plan, attributes, .. } = *new;
    let own_override = own_override(new);
    let route_override = own_override.or_else(|| context.route_override(None));
    let home = || match new.prefilled.and_then(|values| values.caller) {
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
    let client = route.filter(|_| wants.has(Wants::SEEN)).and_then(|it| context.routing.client(it));
    Placed {
        route,
        client,
        is_timed: wants.has(Wants::SPAN),
        has_own_override: own_override.is_some(),
    }
}

/// What its own `sentry.route` chooses.
fn own_override(new: &NewSpan<'_>) -> Option<RouteOverride> {
    let mut named = RouteName::default();
    // A span that exists only for another layer's sake must not change where data goes.
    if new.plan.roles.has(Role::Route) && new.plan.matched.is_possible {
        new.attributes.record(&mut named);
    }
    let name = named.0.as_deref().or(new.prefilled.and_then(|it| it.route));
    let route_override = new.context.override_by_name(name?)?;
    if route_override != RouteOverride::Off {
        new.context.router.expect_overrides();
    }
    Some(route_override)
}
