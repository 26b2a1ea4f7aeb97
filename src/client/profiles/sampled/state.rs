//! What one router's profiler is recording, and who gets each sample that arrives.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::chunks::Chunks;
use super::launch::Launch;
use super::options::profiles_transactions;
use super::ownership::{Owners, address};
use super::recording::Recording;
use super::runs::Runs;
use crate::client::route::Client;
use crate::config::ProfileLifecycle;
use crate::profiling::{self, Listener, Sample};
use crate::protocol::{EventId, Reason, Timestamp};
use crate::sys::Guard;
use crate::sys::fork::{Inherited, PerProcess};
use crate::sys::lock;

const MAX_RECORDINGS: usize = 10_000;

/// Root spans that follow each other this closely share a run, and so its chunks.
const BETWEEN_ROOTS: Duration = Duration::from_secs(1);

pub(crate) struct ProfilerState {
    /// Held against `profile_session_sample_rate`, so that a reload does not draw again.
    pub(crate) draw: f64,
    pub(crate) is_configured: AtomicBool,
    /// Never cleared: threads would be left with the tag of a span that they have since left.
    pub(crate) follows_spans: AtomicBool,
    pub(crate) consented_from: AtomicU64,
    pub(crate) setup: Inherited<Option<Arc<Setup>>>,
    pub(crate) state: PerProcess<Collected>,
}

/// A configuration that asks for profiles, or did before a reload.
pub(crate) struct Setup {
    pub(crate) owners: Owners,
    /// `None` if this process is not profiled continuously.
    pub(crate) lifecycle: Option<ProfileLifecycle>,
}

#[derive(Default)]
pub(crate) struct Collected {
    /// The host's threads take this lock, so it is never held for long.
    pub(crate) active: Mutex<ActiveRecordings>,
    pub(crate) chunks: Mutex<Chunks>,
    /// Every sample from before this time has been given to its owner.
    pub(crate) received_until: AtomicU64,
}

/// What is being recorded.
#[derive(Default)]
pub(crate) struct ActiveRecordings {
    pub(crate) runs: Runs,
    /// By their tags. Each leaves when its transaction is encoded or dropped, or its time is up.
    pub(crate) recordings: HashMap<u64, Arc<Recording>>,
    pub(crate) launch: Option<Arc<Launch>>,
}

impl ProfilerState {
    pub(crate) fn record(
        self: &Arc<Self>,
        client: &Arc<Client>,
        start: Timestamp,
    ) -> Result<Arc<Recording>, Reason> {
        let recording = Recording::new(client, start);
        let mut active = self.active();
        if active.recordings.len() >= MAX_RECORDINGS {
            return Err(Reason::BufferOverflow);
        }
        active.recordings.insert(address(&recording), recording.clone());
        drop(active);
        self.listen();
        Ok(recording)
    }

    pub(crate) fn join_run(self: &Arc<Self>, keeps_running: bool) -> Option<EventId> {
        let mut active = self.active();
        if keeps_running {
            active.runs.open_roots += 1;
            active.runs.resume();
        }
        let run_at_start = active.runs.current();
        drop(active);
        if keeps_running {
            self.listen();
        }
        run_at_start
    }

    pub(crate) fn leave_run(&self) {
        let follows_roots = self.lifecycle() == Some(ProfileLifecycle::Trace);
        let runs = &mut self.active().runs;
        runs.open_roots = runs.open_roots.saturating_sub(1);
        if runs.open_roots == 0 && follows_roots {
            runs.pause(BETWEEN_ROOTS);
        }
    }

    pub(crate) fn setup(&self) -> Option<Arc<Setup>> {
        self.setup.lock().clone()
    }

    /// The old one is handed back, as users' hooks may be dropped with it.
    pub(crate) fn replace_setup(&self, setup: Option<Arc<Setup>>) -> Option<Arc<Setup>> {
        std::mem::replace(&mut self.setup.lock(), setup)
    }

    pub(crate) fn lifecycle(&self) -> Option<ProfileLifecycle> {
        self.setup.lock().as_ref()?.lifecycle
    }

    pub(crate) fn active(&self) -> Guard<'_, ActiveRecordings> {
        lock(&self.state.get().active)
    }

    pub(crate) fn listen(self: &Arc<Self>) {
        profiling::listen(Arc::<Self>::downgrade(self));
    }

    /// Returns once the samples from before `time` are in their profiles.
    pub(crate) fn catch_up(&self, time: Timestamp) {
        if self.state.get().received_until.load(Ordering::Acquire) <= time.0 {
            profiling::deliver();
        }
    }

    pub(crate) fn send_everything(&self) {
        profiling::deliver();
        lock(&self.state.get().chunks).send_if(|_| true);
    }
}

impl Listener for ProfilerState {
    fn receive(&self, samples: &[Sample], until: Timestamp) -> bool {
        let Some(setup) = self.setup() else { return false };
        let state = self.state.get();
        let (runs, launch) = {
            let active = self.active();
            (active.runs.clone(), active.launch.clone())
        };
        let mut chunks = lock(&state.chunks);
        for sample in samples {
            let recording = self.active().recordings.get(&sample.tag).cloned();
            // A stack that was read after a stop must not stand in for the time before it.
            let run = runs.at(sample.time).filter(|&run| runs.at(sample.seen) == Some(run));
            let launch = launch.as_ref().filter(|launch| launch.covers(sample.seen));
            if recording.is_none() && run.is_none() && launch.is_none() {
                continue;
            }
            let Some(owned) = setup.owners.assign(sample, recording.as_ref().map(|it| &it.client))
            else {
                continue;
            };
            if sample.time.0 < self.consented_from.load(Ordering::SeqCst) {
                continue;
            }
            recording.inspect(|recording| recording.add(&owned));
            launch.inspect(|launch| launch.add(&owned));
            if let Some(run) = run.filter(|_| !profiles_transactions(&owned.client)) {
                chunks.add(run, &owned);
            }
        }
        state.received_until.store(until.0, Ordering::Release);
        chunks.send_if(|chunk| chunk.is_due(until) || runs.is_over(chunk.run, until));
        let has_launched = launch.is_some_and(|launch| launch.send_if_over(until, &setup.owners));

        // Only now, so that a flush which finds nothing here has nothing to wait for.
        let mut active = self.active();
        active.runs.forget_before(until);
        active.recordings.retain(|_, recording| recording.covers(until));
        active.launch.take_if(|_| has_launched);
        !active.runs.is_empty()
            || !active.recordings.is_empty()
            || active.launch.as_ref().is_some_and(|launch| launch.needs_samples(until))
    }
}
