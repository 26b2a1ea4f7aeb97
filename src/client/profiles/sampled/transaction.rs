//! A transaction's part in profiling: a profile of its own, or a link to the continuous one.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::ownership::{Owned, address};
use super::{Inner, MAX_PROFILE_BYTES, Profiler};
use crate::client::Client;
use crate::config::ProfileLifecycle;
use crate::config::hooks::SamplingContext;
use crate::protocol::envelope::Item;
use crate::protocol::ids::EventId;
use crate::protocol::outcome::{Category, Reason};
use crate::protocol::profile::{Profile, SAMPLE_PERIOD, Subject};
use crate::protocol::time::Timestamp;
use crate::protocol::transaction::Transaction;
use crate::sys::diagnostics::WarnOnce;
use crate::sys::{lock, random};

/// Sentry's 30 s, less the period that the last sample lasts.
pub(super) const MAX_PROFILE_TIME: Duration = Duration::from_secs(30).saturating_sub(SAMPLE_PERIOD);

const MAX_RECORDINGS: usize = 10_000;

/// Root spans that follow each other this closely share a run, and so its chunks.
const BETWEEN_ROOTS: Duration = Duration::from_secs(1);

/// The samples of one transaction.
pub(super) struct Recording {
    pub(super) client: Arc<Client>,
    start: Timestamp,
    profile: Mutex<Profile>,
}

impl Recording {
    pub(super) fn new(client: &Arc<Client>, start: Timestamp) -> Arc<Self> {
        Arc::new(Self { client: client.clone(), start, profile: Mutex::default() })
    }

    /// Whether its time is not yet up at `time`.
    pub(super) fn covers(&self, time: Timestamp) -> bool {
        time.since(self.start) < MAX_PROFILE_TIME
    }

    pub(super) fn add(&self, owned: &Owned<'_>) {
        let (time, mut profile) = (owned.sample.time, lock(&self.profile));
        if time >= self.start && self.covers(time) && profile.size() < MAX_PROFILE_BYTES {
            owned.add_to(&mut profile);
        }
    }
}

impl Client {
    /// Whether its transactions carry profiles, which leaves it out of the continuous one.
    pub(super) fn profiles_transactions(&self) -> bool {
        self.asks_for_profiles() && !self.streams()
    }

    pub(super) fn warn_of_useless_profile_options(&self) {
        static STREAMS: WarnOnce = WarnOnce::new();
        if self.asks_for_profiles() && self.streams() {
            STREAMS.warn(format_args!(
                "route `{}` streams its spans, so it has no transactions for `profiles_sample_rate` \
                 or `profiles_sampler` to profile; use `profile_session_sample_rate`",
                self.name
            ));
        }
    }

    fn sample_profile(&self, context: impl FnOnce() -> SamplingContext) -> Result<(), Reason> {
        let rate = match &self.hooks.profiles_sampler {
            Some(sampler) => self.ask_sampler("profiles_sampler", || sampler(&context()))?,
            None => self.settings.profiles_sample_rate.unwrap_or_default(),
        };
        if random::fraction() >= rate {
            Err(Reason::SampleRate)
        } else if self.destination.is_limited(Category::Profile) {
            Err(Reason::RateLimitBackoff)
        } else {
            Ok(())
        }
    }
}

impl Profiler {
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
        } else if client.profiles_transactions() {
            let recording =
                client.sample_profile(context).and_then(|()| self.0.record(client, start));
            let count =
                |&reason: &Reason| client.destination.count_dropped(reason, Category::Profile, 1);
            recording.inspect_err(count).ok().map(Part::Own)
        } else {
            self.0.lifecycle().map(|lifecycle| self.0.join_run(lifecycle))
        };
        SegmentProfile(part.map(|part| Box::new((Some(self.0.clone()), part))))
    }
}

impl Inner {
    fn record(
        self: &Arc<Self>,
        client: &Arc<Client>,
        start: Timestamp,
    ) -> Result<Arc<Recording>, Reason> {
        let recording = Recording::new(client, start);
        let mut agenda = self.agenda();
        if agenda.recordings.len() >= MAX_RECORDINGS {
            return Err(Reason::BufferOverflow);
        }
        agenda.recordings.insert(address(&recording), recording.clone());
        drop(agenda);
        self.listen();
        Ok(recording)
    }

    fn join_run(self: &Arc<Self>, lifecycle: ProfileLifecycle) -> Part {
        let keeps_running = lifecycle == ProfileLifecycle::Trace;
        let mut agenda = self.agenda();
        if keeps_running {
            agenda.runs.open_roots += 1;
            agenda.runs.resume();
        }
        let run_at_start = agenda.runs.current();
        drop(agenda);
        if keeps_running {
            self.listen();
        }
        Part::Continuous { run_at_start, keeps_running }
    }

    fn leave_run(&self) {
        let follows_roots = self.lifecycle() == Some(ProfileLifecycle::Trace);
        let runs = &mut self.agenda().runs;
        runs.open_roots = runs.open_roots.saturating_sub(1);
        if runs.open_roots == 0 && follows_roots {
            runs.pause(BETWEEN_ROOTS);
        }
    }
}

enum Part {
    Own(Arc<Recording>),
    Continuous { run_at_start: Option<EventId>, keeps_running: bool },
}

/// What an open transaction holds of the profiler. One word, as most hold nothing.
#[derive(Default)]
pub(crate) struct SegmentProfile(Option<Box<(Option<Arc<Inner>>, Part)>>);

impl SegmentProfile {
    /// For a recording that has all its samples.
    pub(super) fn complete(recording: Arc<Recording>) -> Self {
        Self(Some(Box::new((None, Part::Own(recording)))))
    }

    #[inline]
    pub(super) fn recording(&self) -> Option<&Arc<Recording>> {
        if let (_, Part::Own(recording)) = self.0.as_deref()? { Some(recording) } else { None }
    }

    /// The run of the continuous profiler in which to look for a span that ends now.
    #[inline]
    pub(crate) fn profiler_id(&self) -> Option<EventId> {
        let (Some(profiler), Part::Continuous { run_at_start, .. }) = self.0.as_deref()? else {
            return None;
        };
        profiler.agenda().runs.current().or(*run_at_start)
    }

    /// Called once, when the root span closes.
    #[inline]
    pub(crate) fn finish(&self) -> FinishedProfile {
        let profiler_id = self.profiler_id();
        let own = match self.0.as_deref() {
            Some((profiler, Part::Own(recording))) => Some(Ended {
                profiler: profiler.clone(),
                recording: recording.clone(),
                time: Timestamp::now(),
            }),
            Some((Some(profiler), Part::Continuous { keeps_running: true, .. })) => {
                profiler.leave_run();
                None
            }
            _ => None,
        };
        FinishedProfile { profiler_id, own }
    }
}

/// What waits in the queue with a transaction.
#[derive(Default)]
pub(crate) struct FinishedProfile {
    profiler_id: Option<EventId>,
    own: Option<Ended>,
}

struct Ended {
    /// The profiler that may still have samples for it.
    profiler: Option<Arc<Inner>>,
    recording: Arc<Recording>,
    time: Timestamp,
}

impl Drop for Ended {
    fn drop(&mut self) {
        if let Some(profiler) = &self.profiler {
            profiler.agenda().recordings.remove(&address(&self.recording));
        }
        // The segment, and so the recording, may be kept alive by other transactions of its trace.
        *lock(&self.recording.profile) = Profile::default();
    }
}

impl FinishedProfile {
    /// The size of its profile so far; `None` if it has none.
    #[inline]
    pub(crate) fn size(&self) -> Option<usize> {
        self.own.as_ref().map(|own| lock(&own.recording.profile).size())
    }

    /// Links `transaction` to its profile, and gives the item that must travel with it, if any.
    pub(crate) fn attach(self, transaction: &mut Transaction) -> Result<Option<Item>, Reason> {
        let Some(own) = &self.own else {
            transaction.profile = self.profiler_id.map(|id| ("profiler_id", id.to_string()));
            return Ok(None);
        };
        own.profiler.as_ref().inspect(|profiler| profiler.catch_up(own.time));
        let Recording { client, start, profile } = &*own.recording;
        let profile = std::mem::take(&mut *lock(profile));
        if !profile.has_enough_samples() {
            return Err(Reason::InsufficientData);
        }
        let id = EventId::random();
        transaction.profile = Some(("profile_id", id.to_string()));
        let subject = Subject {
            id: transaction.common.id,
            name: &transaction.root.name,
            trace_id: transaction.root.position.trace_id,
            start: *start,
        };
        Ok(Some(
            client.write_profile(profile, |profile, details| {
                profile.into_item(id, &subject, details)
            }),
        ))
    }
}
