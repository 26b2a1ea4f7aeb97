//! What a route's options ask of the profiler.

use crate::client::profiles::routes::asks_for_profiles;
use crate::client::route::Client;
use crate::config::hooks::SamplingContext;
use crate::protocol::{Category, Reason};
use crate::sys::diagnostics::WarnOnce;
use crate::sys::random;

/// Whether its transactions carry profiles, which leaves it out of the continuous one.
pub(crate) fn profiles_transactions(client: &Client) -> bool {
    asks_for_profiles(client) && !client.streams()
}

pub(crate) fn warn_of_useless_profile_options(client: &Client) {
    static STREAMS: WarnOnce = WarnOnce::new();
    if asks_for_profiles(client) && client.streams() {
        STREAMS.warn(format_args!(
            "route `{}` streams its spans, so it has no transactions for `profiles_sample_rate` \
                 or `profiles_sampler` to profile; use `profile_session_sample_rate`",
            client.name
        ));
    }
}

pub(crate) fn sample_profile(
    client: &Client,
    context: impl FnOnce() -> SamplingContext,
) -> Result<(), Reason> {
    let rate = match &client.hooks.profiles_sampler {
        Some(sampler) => client.ask_sampler("profiles_sampler", || sampler(&context()))?,
        None => client.settings.profiles_sample_rate.unwrap_or_default(),
    };
    if random::fraction() >= rate {
        Err(Reason::SampleRate)
    } else if client.destination.is_limited(Category::Profile) {
        Err(Reason::RateLimitBackoff)
    } else {
        Ok(())
    }
}
