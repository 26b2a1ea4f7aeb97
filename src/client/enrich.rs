//! Adds what a route, the router and a request know to an item that is about to be sent.

use super::route::Client;
use crate::context::{IsolationGroup, RouterScope, Scope};
use crate::protocol::{Common, EventId, Map, SDK_NAME, SDK_VERSION, Value};
use crate::sys::host::host;

/// The route's settings, overlaid by the router's scope and then the request's.
pub(crate) fn common_part(
    client: &Client,
    id: EventId,
    router: &RouterScope,
    request: Option<&Scope>,
) -> Common {
    let settings = &client.settings;
    let http_request = request.and_then(|scope| scope.request.as_ref());
    let mut common = Common {
        id,
        release: settings.release.clone(),
        environment: settings.environment.clone(),
        dist: settings.dist.clone(),
        server_name: settings.server_name.clone(),
        tags: settings.tags.clone(),
        user: Default::default(),
        contexts: Map::new(),
        request: http_request.map_or_else(Map::new, |it| {
            it.describe(&client.scrubber, client.group == IsolationGroup::SHARED)
        }),
    };
    let router = router.as_deref().filter(|_| client.group == IsolationGroup::SHARED);
    router.into_iter().chain(request).for_each(|scope| overlay(&mut common, scope));
    common
}

/// What a log, metric or streamed span must say itself, having no event around it.
pub(crate) fn add_attributes(
    client: &Client,
    attributes: &mut Map,
    router: &RouterScope,
    request: Option<&Scope>,
) {
    let mut common = common_part(client, EventId::NIL, router, None);
    request.inspect(|scope| overlay(&mut common, scope));
    for (key, value) in common.tags {
        attributes.entry(key).or_insert(value.into());
    }
    common.user.add_to(attributes);
    let defaults = [
        ("sentry.release", common.release),
        ("sentry.environment", Some(common.environment)),
        ("sentry.sdk.name", Some(SDK_NAME.to_owned())),
        ("sentry.sdk.version", Some(SDK_VERSION.to_owned())),
        ("server.address", common.server_name),
    ];
    for (name, value) in defaults.into_iter().filter(|(_, value)| value.is_some()) {
        attributes.entry(name.to_owned()).or_insert(value.into());
    }
}

/// Scrubs attributes but for the user's, which are only ever set on purpose.
pub(crate) fn scrub_attributes(client: &Client, attributes: &mut Map) {
    let is_user =
        |name: &str| matches!(name, "user.id" | "user.email" | "user.name" | "user.ip_address");
    let others = attributes.iter_mut().filter(|(name, _)| !is_user(name));
    others.for_each(|(name, value)| client.scrubber.entry(name, value));
}

fn overlay(common: &mut Common, scope: &Scope) {
    common.tags.extend(scope.tags.clone());
    common.contexts.extend(scope.contexts.clone());
    if !scope.user.is_empty() {
        common.user = scope.user.clone();
    }
}

/// Adds the contexts that describe the machine, unless the user has set their own.
pub(crate) fn add_host_contexts(contexts: &mut Map) {
    let mut add = |name: &str, entries: &[(&str, Option<&str>)]| {
        let known = entries.iter().filter_map(|&(key, value)| Some((key, value?)));
        contexts.entry(name.to_owned()).or_insert_with(|| Value::from_iter(known));
    };
    add("os", &[("name", Some(&host().os)), ("version", host().os_version.as_deref())]);
    add(
        "runtime",
        &[("name", Some("rustc")), ("version", option_env!("TRACING_SENTRY_ROUTER_RUSTC"))],
    );
    add("device", &[("arch", Some(std::env::consts::ARCH))]);
}
