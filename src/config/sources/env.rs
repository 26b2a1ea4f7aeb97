//! Reads the `SENTRY_*` variables. Those that name no option are left alone, as other tools use
//! the prefix too. It also reads the commit that a platform has set, as the release.

use std::collections::BTreeMap;
use std::env;
use std::path::PathBuf;

use super::routes_text;
use crate::config::error::ConfigError;
use crate::config::options::list::Settings;
use crate::config::options::{self, Group, RouteSettings, Value};
use crate::config::raw::{FALLBACK, RawConfig};
use crate::config::route::Route;
use crate::config::text::{unquote, variable, without_comments};
use crate::sys::diagnostics::WarnOnce;

const ROUTES: &str = "SENTRY_ROUTES";
const ENABLED: &str = "SENTRY_ENABLED";

/// Platforms put the deployed commit in these variables. The first ones are in the order of
/// Sentry's Python and Go SDKs, so that services in several languages agree on the release.
const COMMIT_VARIABLES: [&str; 22] = [
    "HEROKU_BUILD_COMMIT",
    "HEROKU_SLUG_COMMIT",
    "SOURCE_VERSION",
    "CODEBUILD_RESOLVED_SOURCE_VERSION",
    "CIRCLE_SHA1",
    "GAE_DEPLOYMENT_ID",
    "GITHUB_SHA",
    "CI_COMMIT_SHA",
    "BITBUCKET_COMMIT",
    "RAILWAY_GIT_COMMIT_SHA",
    "RENDER_GIT_COMMIT",
    "VERCEL_GIT_COMMIT_SHA",
    "CF_PAGES_COMMIT_SHA",
    "AWS_COMMIT_ID",
    "FC_GIT_COMMIT_SHA",
    "BUILD_SOURCEVERSION",
    "BUILDKITE_COMMIT",
    "DRONE_COMMIT_SHA",
    "SEMAPHORE_GIT_SHA",
    "COMMIT_REF",
    "SOURCE_COMMIT",
    "GIT_COMMIT",
];

pub(super) fn config_path() -> Option<PathBuf> {
    let path = env::var_os("SENTRY_CONFIG")?;
    let path = path.to_str().map_or(path.as_os_str(), |text| unquote(text).as_ref());
    Some(path).filter(|path| !path.is_empty()).map(PathBuf::from)
}

/// Lets the variables override what the other sources gave.
pub(super) fn read(earlier: &mut RawConfig) -> Result<(), ConfigError> {
    let value_of = |name: &str| {
        variable(name)
            .map(Option::unwrap_or_default)
            .map_err(|cause| ConfigError::new(cause).at(Some(name)))
    };
    let mut raw = RawConfig::default();
    routes_text::read(&value_of(ROUTES)?, Some(ROUTES), &mut raw)?;

    // WebAssembly has no variables, and panics when it is asked to list them.
    let all = (!cfg!(is_bare_wasm)).then(env::vars_os);
    // They are sorted, so that the routes' order and the first error do not depend on the system.
    let known: BTreeMap<String, _> = (all.into_iter().flatten())
        .filter_map(|(name, _)| name.into_string().ok())
        .filter_map(|name| option_and_route(&name).map(|found| (name, found)))
        .collect();
    let mut route_options = Vec::new();
    for (name, (option, route)) in &known {
        let value = value_of(name)?;
        let is_empty = unquote(&value).is_empty()
            || (options::allows_comment(option) && without_comments(&value).is_empty());
        match (*option, route.as_deref()) {
            ("dsn", Some(route)) if route != FALLBACK => {
                // A secret that is missing must not send the route's data to the fallback.
                let is_known = [&*earlier, &raw].iter().any(|raw| has_destination(raw, route));
                if !is_empty || !is_known {
                    raw.add(Some(route), Route::to(&value, Some(name)), Some(name))?;
                }
            }
            _ if is_empty => {}
            ("dsn", _) => raw.add(None, Route::to(&value, Some(name)), Some(name))?,
            (_, Some(route)) => route_options.push((route, *option, value, name)),
            (_, None) => raw.shared.set(option, Value::Text(value), Some(name)),
        }
    }
    for (route, option, value, name) in route_options {
        let route = raw.route_mut(route);
        route.options.set(option, Value::Text(value), Some(name));
        route.origin.get_or_insert_with(|| name.clone());
    }
    if let Some(enabled) = enabled() {
        raw.shared.set("enabled", enabled, Some(ENABLED));
    }
    earlier.merge(raw);
    if earlier.shared.last("release").is_none()
        && let Some(commit) = COMMIT_VARIABLES.into_iter().find_map(commit_in)
    {
        earlier.shared.set("release", commit, None);
    }
    Ok(())
}

/// Some applications have a `SENTRY_ENABLED` of their own, so an odd value must not stop them.
fn enabled() -> Option<Value> {
    static NOT_A_BOOLEAN: WarnOnce = WarnOnce::new();
    let text = without_comments(&env::var_os(ENABLED)?.to_string_lossy());
    let value = Value::Text(Some(text).filter(|text| !text.is_empty())?);
    let checked = RouteSettings::default().set("enabled", &value);
    checked
        .map_err(|cause| NOT_A_BOOLEAN.warn(format_args!("{ENABLED} is ignored: {cause}")))
        .ok()?;
    Some(value)
}

/// The variable is not ours, so a value that cannot be a release is passed over in silence.
fn commit_in(variable: &str) -> Option<Value> {
    let text = without_comments(&env::var(variable).ok()?);
    // A placeholder never changes, so it would put every deployment in one release.
    let is_placeholder = ["", "HEAD", "unknown", variable].contains(&&*text) || text.contains('$');
    let value = Value::Text(text);
    (!is_placeholder && Settings::default().set("release", &value).is_ok()).then_some(value)
}

fn has_destination(raw: &RawConfig, route: &str) -> bool {
    raw.route(route).is_some_and(|route| route.options.last("dsn").is_some())
}

/// Finds the option and the route that `SENTRY_OPTION` or `SENTRY_OPTION__ROUTE` names.
fn option_and_route(variable: &str) -> Option<(&'static str, Option<String>)> {
    let rest = variable.strip_prefix("SENTRY_")?.to_lowercase();
    let (option, route) = match rest.split_once("__") {
        Some((option, route)) => (option, Some(route.replace("__", "::"))),
        None => (rest.as_str(), None),
    };
    let option = options::names().find(|name| *name == option)?;
    // `SENTRY_ENABLED` is read apart, and the other options of a route need the route's name.
    (route.is_some() || option == "dsn" || !RouteSettings::has(option)).then_some((option, route))
}
