//! Collects routes and options. Nothing is read or checked until the router is built.

use std::fmt;
use std::sync::Arc;

use crate::config::hooks::{Hooks, hook_setters};
use crate::config::{
    Config, ConfigError, Plan, ProfileLifecycle, Route, SessionMode, Sources, TraceLifecycle,
    Value, data_options, delivery_options, router_options, setters,
};
use crate::transport::Transport;

/// Routes, and the options and hooks that they share.
///
/// Sources combine in one order, whatever the order of the calls: code, then
/// [`config`](Self::config), then files, then [`env`](Self::env). A later source overrides an
/// earlier one option by option and route by route. A route's own value beats a shared one,
/// wherever either was set.
///
/// # Example: code supplies the routes, and the deployment their DSNs
///
/// ```
/// use tracing_sentry_router::{Route, Router};
///
/// let router = Router::builder()
///     .environment("staging")
///     .route("billing", Route::new("").traces_sample_rate(1.0)) // SENTRY_DSN__BILLING
///     .route("sqlx", "inherit")
///     .env()
///     .build();
/// assert!(router.is_ok());
/// ```
#[derive(Clone, Default)]
pub struct Builder {
    sources: Sources,
    pub(super) transport: Option<Arc<dyn Transport>>,
}

impl Builder {
    /// Adds a route: a [`Route`], or just a destination such as a DSN.
    ///
    /// The name is also the crate or module that the route owns, unless it has
    /// [`targets`](Route::targets). A name may be given once; `off` and `fallback` are reserved.
    #[must_use]
    pub fn route(mut self, name: impl Into<String>, route: impl Into<Route>) -> Self {
        self.sources.routes.push((Some(name.into()), route.into()));
        self
    }

    /// Adds the route for all that no other route owns. Its name is `fallback`.
    ///
    /// There is none by default, and such data is not collected.
    #[must_use]
    pub fn fallback(mut self, route: impl Into<Route>) -> Self {
        self.sources.routes.push((None, route.into()));
        self
    }

    /// Adds a section of the application's own settings. It overrides code.
    #[must_use]
    pub fn config(mut self, section: Config) -> Self {
        self.sources.sections.push(section);
        self
    }

    /// Adds a TOML file of up to 1 MiB, which must exist. It overrides code, serde sections and the
    /// files added before it, and is read at each build or reload.
    #[cfg(feature = "config-file")]
    #[must_use]
    pub fn config_file(mut self, path: impl Into<std::path::PathBuf>) -> Self {
        self.sources.files.push(path.into());
        self
    }

    /// Adds the file named by `SENTRY_CONFIG`, then the `SENTRY_*` variables. They override every
    /// other source, and are read at each build or reload.
    #[must_use]
    pub fn env(mut self) -> Self {
        self.sources.reads_env = true;
        self
    }

    /// Replaces the HTTP client that carries envelopes to Sentry.
    #[must_use]
    pub fn transport(mut self, transport: impl Transport) -> Self {
        self.transport = Some(Arc::new(transport));
        self
    }

    data_options!(setters);
    delivery_options!(setters);
    router_options!(setters);
    hook_setters!();

    /// Adds routes in the form of `SENTRY_ROUTES`, as if from code.
    pub(super) fn routes_text(mut self, text: &str) -> Self {
        text.clone_into(&mut self.sources.routes_text);
        self
    }

    /// Reads every source and checks the result.
    pub(super) fn plan(&self) -> Result<Plan, ConfigError> {
        self.sources.plan()
    }

    fn with(mut self, name: &'static str, value: Value) -> Self {
        self.sources.shared.set(name, value, None);
        self
    }

    fn hooks_mut(&mut self) -> &mut Hooks {
        &mut self.sources.hooks
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("sources", &self.sources)
            .field("has_own_transport", &self.transport.is_some())
            .finish()
    }
}
