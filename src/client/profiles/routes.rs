//! What the profiler needs to know of the routes and of each thread.

use std::sync::Arc;

use crate::client::route::Client;
use crate::config::options::list::RouterSettings;

/// What the profiler needs to know of one configuration's routes.
pub(crate) trait Routes: Send + Sync {
    fn settings(&self) -> &RouterSettings;

    fn all_clients(&self) -> Vec<&Arc<Client>>;

    /// `None` if no route names this module; `Some(None)` if the one that does sends nothing.
    fn client_of(&self, module: &str) -> Option<Option<&Arc<Client>>>;

    /// The client for code that no route names.
    fn default_client(&self) -> Option<&Arc<Client>>;
}

/// Whether any option asks for a profile.
pub(crate) fn are_profiles_wanted(routes: &dyn Routes) -> bool {
    let settings = routes.settings();
    let is_for_all = settings.profile_launch || settings.profile_session_sample_rate > 0.0;
    routes.all_clients().iter().any(|client| is_for_all || asks_for_profiles(client))
}

pub(crate) fn asks_for_profiles(client: &Client) -> bool {
    client.settings.profiles_sample_rate.is_some_and(|rate| rate > 0.0)
        || client.hooks.profiles_sampler.is_some()
}
