//! The router's calls for profiling, and its answers to the profiler.

use std::sync::Arc;

use super::Router;
use super::routing::Routing;
use crate::client::Client;
use crate::client::profiles::Routes;
use crate::config::RouterSettings;

impl Router {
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
        self.shared.profiler().start();
    }

    /// Stops what [`Router::start_profiler`] started. It does not wait: the last chunks are sent in
    /// the background, and [`Router::flush`] covers them.
    pub fn stop_profiler(&self) {
        self.shared.profiler().stop();
    }

    /// Says that the program is ready, which ends and sends the `app.launch` transaction that
    /// `profile_launch` began. Without that option, or a second time, it does nothing.
    pub fn finish_launch(&self) {
        self.shared.profiler().finish_launch(self.shared.scope());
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
