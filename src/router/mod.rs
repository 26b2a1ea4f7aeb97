//! The public handle, and the table and filters behind it.

pub(crate) mod builder;
pub(crate) mod exit;
pub(crate) mod explain;
pub(crate) mod filters;
mod outlets;
mod profiler;
pub(crate) mod route_table;
pub(crate) mod routing;
pub(crate) mod shared;
pub(crate) mod verify;

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use self::builder::Builder;
use self::shared::Shared;
use crate::config::{ConfigError, Plan};
use crate::protocol::user::User;
use crate::transport::ProjectStats;

/// The table that gives each crate's data to its Sentry project, and the clients that send it.
///
/// A router is a cheap handle: clones share everything, and the layer keeps one.
///
/// # Example: two crates and a fallback
///
/// ```
/// use tracing::Level;
/// use tracing_sentry_router::Router;
///
/// let router = Router::builder()
///     .route("billing", "https://key@sentry.invalid/1")
///     .route("search", "https://key@sentry.invalid/2")
///     .fallback("https://key@sentry.invalid/3")
///     .build()?;
///
/// assert_eq!(router.explain("billing::ledger", Level::ERROR).route(), Some("billing"));
/// assert_eq!(router.explain("billing_admin", Level::ERROR).route(), Some("fallback"));
/// # Ok::<(), tracing_sentry_router::ConfigError>(())
/// ```
#[derive(Clone)]
pub struct Router {
    pub(crate) shared: Arc<Shared>,
}

impl Builder {
    /// Reads the sources, checks everything and makes the router.
    ///
    /// # Errors
    ///
    /// This is the only place where configuration fails. The error names the route, the cause and
    /// the fix, and never shows a DSN's key.
    pub fn build(self) -> Result<Router, ConfigError> {
        Ok(Router { shared: Shared::start(self.plan_for_viewer()?, self.transport)? })
    }

    /// Who turns Spotlight on and names no route wants to see everything in it.
    fn plan_for_viewer(&self) -> Result<Plan, ConfigError> {
        let plan = self.plan()?;
        let shows_nothing = plan.routes.is_empty() && plan.settings.spotlight.is_some();
        if shows_nothing { self.clone().fallback("").plan() } else { Ok(plan) }
    }
}

impl Router {
    /// Starts a configuration with no routes. It reads no variable unless [`Builder::env`] says so.
    #[must_use]
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// Reads the file named by `SENTRY_CONFIG`, then the `SENTRY_*` variables. With nothing set,
    /// the router is off and costs nothing.
    ///
    /// # Errors
    ///
    /// As for [`Builder::build`].
    pub fn from_env() -> Result<Self, ConfigError> {
        Self::builder().env().build()
    }

    /// Sends everything captured so far, to all projects at once, and waits at most `timeout`.
    ///
    /// Returns whether it all arrived. What was dropped on purpose, as by sampling or a hook, does
    /// not count against that. Spans that are still open are not sent.
    pub fn flush(&self, timeout: Duration) -> bool {
        self.shared.outlets.flush(timeout)
    }

    /// What each project has sent, holds and has dropped since the router was built.
    pub fn stats(&self) -> Vec<ProjectStats> {
        self.shared.outlets.stats()
    }

    /// Replaces the whole configuration in one step, for all threads.
    ///
    /// Open spans finish where they began, and what is queued still goes to the DSN that it was
    /// meant for. The transport, the router's tags and user, and consent switches stay as they are.
    /// Keep a clone of the first builder to reload with the same hooks.
    ///
    /// # Errors
    ///
    /// As for [`Builder::build`]. The old configuration then stays in force.
    ///
    /// # Example: raising one crate's level
    ///
    /// ```
    /// use tracing::Level;
    /// use tracing_sentry_router::Router;
    ///
    /// let base = Router::builder().route("billing", "https://key@sentry.invalid/1");
    /// let router = base.clone().build()?;
    /// assert!(!router.explain("billing", Level::DEBUG).is_breadcrumb());
    ///
    /// router.reload(base.filter("info,billing=debug"))?;
    /// assert!(router.explain("billing", Level::DEBUG).is_breadcrumb());
    /// # Ok::<(), tracing_sentry_router::ConfigError>(())
    /// ```
    pub fn reload(&self, configuration: Builder) -> Result<(), ConfigError> {
        self.shared.reload(configuration.plan_for_viewer()?)
    }

    /// The consent switch for everything. While it is off nothing is collected, counted or sent,
    /// but for what had been captured before.
    pub fn set_enabled(&self, enabled: bool) {
        self.shared.set_consent(|consent| consent.is_withheld = !enabled);
    }

    /// The consent switch for one route, which overrides its `enabled` option. A route that is off
    /// does not fall through to the fallback, whose name is `fallback`.
    ///
    /// # Errors
    ///
    /// If no route has this name.
    pub fn set_route_enabled(&self, route: &str, enabled: bool) -> Result<(), ConfigError> {
        let routing = self.shared.routing();
        let Some(index) = routing.named(route) else {
            return Err(ConfigError::for_route(
                route,
                "there is no such route; `Router::routes` lists them",
            ));
        };
        let name = routing.routes[index].name.clone();
        self.shared.set_consent(|consent| _ = consent.by_route.insert(name, enabled));
        Ok(())
    }

    /// Sets a tag on everything sent from now on, but by isolated routes. A request's own tag of
    /// the same name wins.
    pub fn set_tag(&self, key: &str, value: impl fmt::Display) {
        let value = crate::context::report::format(1024, format_args!("{value}"));
        self.shared.edit_scope(|scope| scope.set_tag(key, &value));
    }

    /// Sets the user of the whole process, as in a desktop or command-line program. A request's own
    /// user wins, and [`User::default`] removes it.
    pub fn set_user(&self, user: User) {
        self.shared.edit_scope(|scope| scope.user = user);
    }
}

/// Reads routes in the form of `SENTRY_ROUTES`: `billing=DSN,sqlx=inherit,FALLBACK_DSN`.
impl FromStr for Router {
    type Err = ConfigError;

    fn from_str(routes: &str) -> Result<Self, ConfigError> {
        Self::builder().routes_text(routes).build()
    }
}

impl From<&Router> for Router {
    fn from(router: &Router) -> Self {
        router.clone()
    }
}

impl fmt::Debug for Router {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let routing = self.shared.routing();
        let names: Vec<_> = routing.routes.iter().map(|route| &route.name).collect();
        f.debug_struct("Router").field("routes", &names).finish_non_exhaustive()
    }
}
