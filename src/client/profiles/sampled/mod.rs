//! One router's profiler: what it has been asked to record, and who gets each sample.

mod chunks;
mod launch;
mod ownership;
mod runs;
mod transaction;

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, mpsc};
use std::time::{Duration, Instant};

use self::chunks::Chunks;
use self::launch::Launch;
use self::ownership::{Owners, tag_of};
use self::runs::Runs;
use self::transaction::Recording;
pub(crate) use self::transaction::{FinishedProfile, SegmentProfile};
use super::{Routes, Whereabouts, are_profiles_wanted};
use crate::client::RouterScope;
use crate::config::ProfileLifecycle;
use crate::profiling::{self, Listener, Sample};
use crate::protocol::time::Timestamp;
use crate::sys::fork::{Inherited, PerProcess};
use crate::sys::{lock, random, thread};

/// A transaction's profile stops at this size, and a chunk is sent.
const MAX_PROFILE_BYTES: usize = 4 << 20;

pub(crate) struct Profiler(Arc<Inner>);

struct Inner {
    /// Held against `profile_session_sample_rate`, so that a reload does not draw again.
    draw: f64,
    is_configured: AtomicBool,
    /// Never cleared: threads would be left with the tag of a span that they have since left.
    follows_spans: AtomicBool,
    consented_from: AtomicU64,
    setup: Inherited<Option<Arc<Setup>>>,
    state: PerProcess<State>,
}

/// A configuration that asks for profiles, or did before a reload.
struct Setup {
    owners: Owners,
    /// `None` if this process is not profiled continuously.
    lifecycle: Option<ProfileLifecycle>,
}

#[derive(Default)]
struct State {
    /// The host's threads take this lock, so it is never held for long.
    agenda: Mutex<Agenda>,
    chunks: Mutex<Chunks>,
    /// Every sample from before this time has been given to its owner.
    heard_until: AtomicU64,
}

/// What is being recorded.
#[derive(Default)]
struct Agenda {
    runs: Runs,
    /// By their tags. Each leaves when its transaction is encoded or dropped, or its time is up.
    recordings: HashMap<u64, Arc<Recording>>,
    launch: Option<Arc<Launch>>,
}

impl Default for Profiler {
    fn default() -> Self {
        Self(Arc::new(Inner {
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
    pub(crate) fn configure(&self, routes: Arc<dyn Routes>) {
        let inner = &self.0;
        let is_first = !inner.is_configured.swap(true, Ordering::Relaxed);
        if !are_profiles_wanted(&*routes) && !self.follows_spans() {
            return;
        }
        routes.all_clients().iter().for_each(|client| client.warn_of_useless_profile_options());
        let settings = routes.settings();
        let lifecycle = (inner.draw < settings.profile_session_sample_rate)
            .then_some(settings.profile_lifecycle);
        let launches = is_first && settings.profile_launch;
        let old = inner.setup();
        let owners = Owners::new(routes, old.as_ref().map(|old| &old.owners));
        inner.replace_setup(Some(Arc::new(Setup { owners, lifecycle })));
        inner.follows_spans.store(true, Ordering::Relaxed);

        if old.is_some_and(|old| old.lifecycle != lifecycle) {
            inner.agenda().runs.pause(Duration::ZERO);
        }
        if launches {
            inner.agenda().launch = Some(Arc::new(Launch::begin()));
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
            self.0.agenda().runs.resume();
            self.0.listen();
        }
    }

    pub(crate) fn stop(&self) {
        if self.0.lifecycle() == Some(ProfileLifecycle::Manual) {
            self.0.agenda().runs.pause(Duration::ZERO);
        }
    }

    pub(crate) fn finish_launch(&self, scope: RouterScope) {
        let launch = self.0.agenda().launch.clone();
        if let Some(launch) = launch {
            launch.end(scope);
            self.0.listen();
        }
    }

    /// Queues the open chunks and a finished launch. Returns false if that is not done by
    /// `deadline`, as when debug information is slow to read.
    pub(crate) fn flush(&self, deadline: Instant) -> bool {
        let agenda = self.0.agenda();
        if agenda.runs.is_empty() && agenda.launch.is_none() {
            return true;
        }
        drop(agenda);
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
            self.0.agenda().runs.pause(Duration::ZERO);
            self.finish_launch(None);
            let inner = self.0.clone();
            let _ = thread::spawn("sentry-profiles", move || {
                inner.send_everything();
                inner.replace_setup(None);
            });
        }
    }

    /// Whether threads must [`publish`](Self::publish) their whereabouts.
    #[inline]
    pub(crate) fn follows_spans(&self) -> bool {
        self.0.follows_spans.load(Ordering::Relaxed)
    }

    /// Says whose the calling thread's samples are from now on.
    #[inline]
    pub(crate) fn publish(whereabouts: Whereabouts<'_>) {
        profiling::publish(tag_of(whereabouts));
    }
}

impl Inner {
    fn setup(&self) -> Option<Arc<Setup>> {
        self.setup.lock().clone()
    }

    /// The old one is handed back, as users' hooks may be dropped with it.
    fn replace_setup(&self, setup: Option<Arc<Setup>>) -> Option<Arc<Setup>> {
        std::mem::replace(&mut self.setup.lock(), setup)
    }

    fn lifecycle(&self) -> Option<ProfileLifecycle> {
        self.setup.lock().as_ref()?.lifecycle
    }

    fn agenda(&self) -> MutexGuard<'_, Agenda> {
        lock(&self.state.get().agenda)
    }

    fn listen(self: &Arc<Self>) {
        profiling::listen(Arc::<Self>::downgrade(self));
    }

    /// Returns once the samples from before `time` are in their profiles.
    fn catch_up(&self, time: Timestamp) {
        if self.state.get().heard_until.load(Ordering::Acquire) <= time.0 {
            profiling::deliver();
        }
    }

    fn send_everything(&self) {
        profiling::deliver();
        lock(&self.state.get().chunks).send_if(|_| true);
    }
}

impl Listener for Inner {
    fn hear(&self, samples: &[Sample], until: Timestamp) -> bool {
        let Some(setup) = self.setup() else { return false };
        let state = self.state.get();
        let (runs, launch) = {
            let agenda = self.agenda();
            (agenda.runs.clone(), agenda.launch.clone())
        };
        let mut chunks = lock(&state.chunks);
        for sample in samples {
            let recording = self.agenda().recordings.get(&sample.tag).cloned();
            // A stack that was read after a stop must not stand in for the time before it.
            let run = runs.at(sample.time).filter(|&run| runs.at(sample.seen) == Some(run));
            let launch = launch.as_ref().filter(|launch| launch.covers(sample.seen));
            if recording.is_none() && run.is_none() && launch.is_none() {
                continue;
            }
            let Some(owned) = setup.owners.assign(sample, recording.as_deref()) else { continue };
            if sample.time.0 < self.consented_from.load(Ordering::SeqCst) {
                continue;
            }
            recording.inspect(|recording| recording.add(&owned));
            launch.inspect(|launch| launch.add(&owned));
            if let Some(run) = run.filter(|_| !owned.client.profiles_transactions()) {
                chunks.add(run, &owned);
            }
        }
        state.heard_until.store(until.0, Ordering::Release);
        chunks.send_if(|chunk| chunk.is_due(until) || runs.is_over(chunk.run, until));
        let has_launched = launch.is_some_and(|launch| launch.send_if_over(until, &setup.owners));

        // Only now, so that a flush which finds nothing here has nothing to wait for.
        let mut agenda = self.agenda();
        agenda.runs.forget_before(until);
        agenda.recordings.retain(|_, recording| recording.covers(until));
        agenda.launch.take_if(|_| has_launched);
        !agenda.runs.is_empty()
            || !agenda.recordings.is_empty()
            || agenda.launch.as_ref().is_some_and(|launch| launch.needs_hearing(until))
    }
}
