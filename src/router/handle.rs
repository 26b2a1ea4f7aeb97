//! The public handle of a router.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use tracing::Level;

use super::builder::Builder;
use super::explain::Explanation;
use super::route_table::RouteTable;
use super::state::RouterState;
use super::verify::{self, Verification};
use crate::config::{ConfigError, Plan};
use crate::protocol::User;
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
    pub(crate) state: Arc<RouterState>,
}

impl Builder {
    /// Reads the sources, checks everything and makes the router.
    ///
    /// # Errors
    ///
    /// This is the only place where configuration fails. The error names the route, the cause and
    /// the fix, and never shows a DSN's key.
    pub fn build(self) -> Result<Router, ConfigError> {
        Ok(Router { state: RouterState::start(self.plan_for_viewer()?, self.transport)? })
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
        cfg!(is_bare_wasm) || self.state.registry.flush(timeout)
    }

    /// What each project has sent, holds and has dropped since the router was built.
    pub fn stats(&self) -> Vec<ProjectStats> {
        self.state.registry.stats()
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
        self.state.reload(configuration.plan_for_viewer()?)
    }

    /// The consent switch for everything. While it is off nothing is collected, counted or sent,
    /// but for what had been captured before.
    pub fn set_enabled(&self, enabled: bool) {
        self.state.set_consent(|consent| consent.is_withheld = !enabled);
    }

    /// The consent switch for one route, which overrides its `enabled` option. A route that is off
    /// does not fall through to the fallback, whose name is `fallback`.
    ///
    /// # Errors
    ///
    /// If no route has this name.
    pub fn set_route_enabled(&self, route: &str, enabled: bool) -> Result<(), ConfigError> {
        let routing = self.state.routing();
        let Some(index) = routing.named(route) else {
            return Err(ConfigError::for_route(
                route,
                "there is no such route; `Router::routes` lists them",
            ));
        };
        let name = routing.routes[index].name.clone();
        self.state.set_consent(|consent| _ = consent.by_route.insert(name, enabled));
        Ok(())
    }

    /// Sets a tag on everything sent from now on, but by isolated routes. A request's own tag of
    /// the same name wins.
    pub fn set_tag(&self, key: &str, value: impl fmt::Display) {
        let value = crate::context::report::format(1024, format_args!("{value}"));
        self.state.edit_scope(|scope| scope.set_tag(key, &value));
    }

    /// Sets the user of the whole process, as in a desktop or command-line program. A request's own
    /// user wins, and [`User::default`] removes it.
    pub fn set_user(&self, user: User) {
        self.state.edit_scope(|scope| scope.user = user);
    }

    /// Tells which route a record with this target and level would take, by which rule, and what
    /// it would become or why it would be dropped.
    ///
    /// It speaks of a record outside any span, so it knows nothing of `sentry.route` fields, span
    /// directives or claimed error types.
    ///
    /// ```
    /// use tracing::Level;
    /// use tracing_sentry_router::Router;
    ///
    /// let router: Router = "acme_*=https://key@sentry.invalid/1".parse()?;
    /// let explanation = router.explain("acme_mail::smtp", Level::DEBUG);
    /// assert_eq!(
    ///     explanation.to_string(),
    ///     "acme_mail::smtp at DEBUG
    ///   route: `acme_*`, as `acme_*` is the longest entry that matches
    ///   project: https://sentry.invalid/1
    ///   dropped: `filter` is `info`"
    /// );
    /// # Ok::<(), tracing_sentry_router::ConfigError>(())
    /// ```
    pub fn explain(&self, target: &str, level: Level) -> Explanation {
        Explanation::new(&self.state, target, level)
    }

    /// Sends an `info` event to each project of each route that is switched on, and waits for the
    /// answers, each for at most its `request_timeout`. Hooks and sampling do not apply.
    ///
    /// This blocks, so it is for a start-up check or a command, not for an async task.
    pub fn verify(&self) -> Vec<Verification> {
        verify::verify(&self.state.routing())
    }

    /// The routes in force, and which of them nothing has matched.
    ///
    /// ```
    /// use tracing_sentry_router::{Router, SentryLayer};
    /// use tracing_subscriber::prelude::*;
    ///
    /// let router: Router = "billing=https://key@sentry.invalid/1, serach=off".parse()?;
    /// tracing_subscriber::registry().with(SentryLayer::routed(&router)).init();
    /// tracing::info!(target: "billing", "paid");
    /// tracing::info!(target: "search", "found");
    ///
    /// assert!(router.routes().unmatched().eq(["serach"]));
    /// # Ok::<(), tracing_sentry_router::ConfigError>(())
    /// ```
    pub fn routes(&self) -> RouteTable {
        self.state.route_table(&self.state.routing())
    }

    /// Starts the continuous profiler, unless it is running.
    ///
    /// It does nothing if this process lost the draw of `profile_session_sample_rate`, which is 0
    /// by default, or if `profile_lifecycle` is `trace`. Without the `profiling` feature, or on a
    /// platform with no profiler, it warns once.
    ///
    /// # Example: profiling a nightly job
    ///
    /// ```
    /// use std::time::Duration;
    /// use tracing_sentry_router::Router;
    ///
    /// let router = Router::builder().env().profile_session_sample_rate(1.0).build()?;
    ///
    /// router.start_profiler();
    /// // The job runs here.
    /// router.stop_profiler();
    /// assert!(router.flush(Duration::from_secs(60)));
    /// # Ok::<(), tracing_sentry_router::ConfigError>(())
    /// ```
    pub fn start_profiler(&self) {
        self.state.profiler().start();
    }

    /// Stops what [`Router::start_profiler`] started. It does not wait: the last chunks are sent in
    /// the background, and [`Router::flush`] covers them.
    pub fn stop_profiler(&self) {
        self.state.profiler().stop();
    }

    /// Says that the program is ready, which ends and sends the `app.launch` transaction that
    /// `profile_launch` began. Without that option, or a second time, it does nothing.
    pub fn finish_launch(&self) {
        self.state.profiler().finish_launch(self.state.scope());
    }

    /// Starts a release-health session in each project, and ends the one before it.
    ///
    /// It needs a `release`, but not `auto_session_tracking`. Routes whose `session_mode` is `request`
    /// are left alone. Just after a panic it waits for that panic's route, for at most
    /// `shutdown_timeout`.
    ///
    /// # Example: a session for each job
    ///
    /// ```
    /// use tracing_sentry_router::Router;
    ///
    /// let router = Router::builder().env().release("importer@1.4.0").build()?;
    /// for file in ["orders.csv", "refunds.csv"] {
    ///     router.start_session();
    ///     tracing::info!(file, "importing");
    ///     router.end_session();
    /// }
    /// # Ok::<(), tracing_sentry_router::ConfigError>(())
    /// ```
    pub fn start_session(&self) {
        self.state.end_sessions(true);
    }

    /// Ends the running session of each project, whether [`Router::start_session`] or
    /// `auto_session_tracking` began it. Errors then count towards none until the next is started.
    pub fn end_session(&self) {
        self.state.end_sessions(false);
    }

    /// A guard that, when dropped, ends the open spans and the sessions, sends what is left within
    /// `shutdown_timeout`, and spools the rest if there is a spool.
    ///
    /// On Unix and Windows the same happens by itself when `main` ends, unless `flush_on_exit` is off.
    pub fn guard(&self) -> FlushGuard {
        FlushGuard(self.clone())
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
        let routing = self.state.routing();
        let names: Vec<_> = routing.routes.iter().map(|route| &route.name).collect();
        f.debug_struct("Router").field("routes", &names).finish_non_exhaustive()
    }
}

/// Shuts the router down when it is dropped. See [`Router::guard`].
#[must_use = "it flushes when dropped: bind it to a name such as `_guard`, not to `_`"]
#[derive(Debug)]
pub struct FlushGuard(Router);

impl Drop for FlushGuard {
    fn drop(&mut self) {
        if !cfg!(is_bare_wasm) {
            self.0.state.shut_down();
        }
    }
}
