//! One router's profiler, as the rest of the crate calls it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use super::launch::{FinishedLaunch, Launch};
use super::options::{profiles_transactions, sample_profile, warn_of_useless_profile_options};
use super::ownership::{OUTSIDE, Owners, SILENCED, address};
use super::state::{ProfilerState, Setup};
use super::transaction::{ProfileLink, SegmentProfile};
use crate::client::profiles::routes::{Routes, are_profiles_wanted};
use crate::client::route::Client;
use crate::config::ProfileLifecycle;
use crate::config::hooks::SamplingContext;
use crate::context::RouterScope;
use crate::profiling;
use crate::protocol::{Category, Reason, Timestamp};
use crate::sys::fork::{Inherited, PerProcess};
use crate::sys::{random, thread};

pub(crate) struct Profiler(Arc<ProfilerState>);

impl Default for Profiler {
    fn default() -> Self {
        Self(Arc::new(ProfilerState {
            draw: random::fraction(),
            is_configured: AtomicBool::new(false),
            follows_spans: AtomicBool::new(false),
            consented_from: AtomicU64::new(0),
            setup: Inherited::default(),
            state: PerProcess::default(),
        }))
    }
}

impl Profiler {
    /// Takes on a configuration. The first one begins the launch.
    pub(crate) fn configure(&self, routes: Arc<dyn Routes>, send_launch: fn(FinishedLaunch)) {
        let inner = &self.0;
        let is_first = !inner.is_configured.swap(true, Ordering::Relaxed);
        if !are_profiles_wanted(&*routes) && !self.follows_spans() {
            return;
        }
        routes.all_clients().iter().for_each(|client| warn_of_useless_profile_options(client));
        let settings = routes.settings();
        let lifecycle = (inner.draw < settings.profile_session_sample_rate)
            .then_some(settings.profile_lifecycle);
        let launches = is_first && settings.profile_launch;
        let old = inner.setup();
        let owners = Owners::new(routes, old.as_ref().map(|old| &old.owners));
        inner.replace_setup(Some(Arc::new(Setup { owners, lifecycle })));
        inner.follows_spans.store(true, Ordering::Relaxed);

        if old.is_some_and(|old| old.lifecycle != lifecycle) {
            inner.active().runs.pause(Duration::ZERO);
        }
        if launches {
            inner.active().launch = Some(Arc::new(Launch::begin(send_launch)));
            inner.listen();
        }
    }

    /// Samples are judged a moment after they are taken. This keeps those from while a route was
    /// off from passing once it is on.
    pub(crate) fn before_consent_changes(&self) {
        let is_any_off = |setup: Arc<Setup>| {
            setup.owners.routes.all_clients().iter().any(|client| !client.is_on())
        };
        if self.0.setup().is_some_and(is_any_off) {
            self.0.consented_from.store(Timestamp::now().0, Ordering::SeqCst);
        }
    }

    pub(crate) fn start(&self) {
        if self.0.lifecycle() == Some(ProfileLifecycle::Manual) {
            self.0.active().runs.resume();
            self.0.listen();
        }
    }

    pub(crate) fn stop(&self) {
        if self.0.lifecycle() == Some(ProfileLifecycle::Manual) {
            self.0.active().runs.pause(Duration::ZERO);
        }
    }

    pub(crate) fn finish_launch(&self, scope: RouterScope) {
        let launch = self.0.active().launch.clone();
        if let Some(launch) = launch {
            launch.end(scope);
            self.0.listen();
        }
    }

    /// Queues the open chunks and a finished launch. Returns false if that is not done by
    /// `deadline`, as when debug information is slow to read.
    pub(crate) fn flush(&self, deadline: Instant) -> bool {
        let active = self.0.active();
        if active.runs.is_empty() && active.launch.is_none() {
            return true;
        }
        drop(active);
        let (inner, (done, finished)) = (self.0.clone(), mpsc::channel());
        let started = thread::spawn("sentry-profiles", move || {
            inner.send_everything();
            let _ = done.send(());
        });
        let timeout = deadline.saturating_duration_since(Instant::now());
        started.is_ok() && finished.recv_timeout(timeout).is_ok()
    }

    /// Ends everything for a router that is gone, without waiting.
    pub(crate) fn close(&self) {
        if self.follows_spans() {
            self.0.active().runs.pause(Duration::ZERO);
            self.finish_launch(None);
            let inner = self.0.clone();
            let _ = thread::spawn("sentry-profiles", move || {
                inner.send_everything();
                inner.replace_setup(None);
            });
        }
    }

    /// Whether threads must [`publish`](Self::publish) their span.
    #[inline]
    pub(crate) fn follows_spans(&self) -> bool {
        self.0.follows_spans.load(Ordering::Relaxed)
    }

    /// Says whose the calling thread's samples are from now on: a transaction's, a route's, or
    /// nobody's if its `sentry.route` is `off`.
    #[inline]
    pub(crate) fn publish(
        client: Option<&Arc<Client>>,
        profile: Option<&SegmentProfile>,
        is_off: bool,
    ) {
        let tag = profile.and_then(SegmentProfile::recording).map(address).or(client.map(address));
        profiling::publish(tag.unwrap_or(if is_off { SILENCED } else { OUTSIDE }));
    }

    /// Takes note of a sampled transaction. It runs `profiles_sampler`, so it needs no lock held.
    #[inline]
    pub(crate) fn begin(
        &self,
        client: &Arc<Client>,
        start: Timestamp,
        context: impl FnOnce() -> SamplingContext,
    ) -> SegmentProfile {
        let part = if !self.follows_spans() {
            None
        } else if profiles_transactions(client) {
            let recording =
                sample_profile(client, context).and_then(|()| self.0.record(client, start));
            let count =
                |&reason: &Reason| client.destination.count_dropped(reason, Category::Profile, 1);
            recording.inspect_err(count).ok().map(ProfileLink::Own)
        } else {
            self.0.lifecycle().map(|lifecycle| {
                let keeps_running = lifecycle == ProfileLifecycle::Trace;
                ProfileLink::Continuous {
                    run_at_start: self.0.join_run(keeps_running),
                    keeps_running,
                }
            })
        };
        SegmentProfile(part.map(|part| Box::new((Some(self.0.clone()), part))))
    }
}
