//! Gives the sampler's samples to the projects that own them, as profiles.
//!
//! The work is in `sampled/`. Where there is no sampler, `profiler.rs` stands in with empty types.

#[cfg_attr(
    all(
        feature = "profiling",
        target_os = "linux",
        any(target_arch = "x86_64", target_arch = "aarch64")
    ),
    path = "sampled/mod.rs"
)]
mod profiler;

use std::sync::Arc;

pub(crate) use self::profiler::{FinishedProfile, Profiler, SegmentProfile};
use super::Client;
use crate::config::RouterSettings;

/// What the profiler needs to know of one configuration's routes.
#[allow(dead_code, reason = "without a sampler, nobody asks who owns a frame")]
pub(crate) trait Routes: Send + Sync {
    fn settings(&self) -> &RouterSettings;

    fn all_clients(&self) -> Vec<&Arc<Client>>;

    /// `None` if no route names this module; `Some(None)` if the one that does sends nothing.
    fn client_of(&self, module: &str) -> Option<Option<&Arc<Client>>>;

    /// The client for code that no route names.
    fn default_client(&self) -> Option<&Arc<Client>>;
}

/// Where a thread is, as far as spans tell.
#[allow(dead_code, reason = "without a sampler, nobody reads it")]
pub(crate) enum Whereabouts<'a> {
    Outside,
    /// In a span whose `sentry.route` sends nothing.
    Silenced,
    /// In a span of this route, and perhaps in one of its transactions.
    Inside(&'a Arc<Client>, Option<&'a SegmentProfile>),
}

impl Client {
    fn asks_for_profiles(&self) -> bool {
        self.settings.profiles_sample_rate.is_some_and(|rate| rate > 0.0)
            || self.hooks.profiles_sampler.is_some()
    }
}

/// Whether any option asks for a profile.
fn are_profiles_wanted(routes: &dyn Routes) -> bool {
    let settings = routes.settings();
    let is_for_all = settings.profile_launch || settings.profile_session_sample_rate > 0.0;
    routes.all_clients().iter().any(|client| is_for_all || client.asks_for_profiles())
}
