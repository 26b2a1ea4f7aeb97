//! A transaction's part in profiling: a profile of its own, or a link to the continuous one.

use std::sync::Arc;

use super::ownership::{address, write_profile};
use super::recording::Recording;
use super::state::ProfilerState;
use crate::protocol::profile::{Profile, Subject};
use crate::protocol::{EventId, Item, Reason, Timestamp, Transaction};
use crate::sys::lock;

pub(crate) enum ProfileLink {
    Own(Arc<Recording>),
    Continuous { run_at_start: Option<EventId>, keeps_running: bool },
}

/// What an open transaction holds of the profiler. One word, as most hold nothing.
#[derive(Default)]
pub(crate) struct SegmentProfile(pub(crate) Option<Box<(Option<Arc<ProfilerState>>, ProfileLink)>>);

impl SegmentProfile {
    /// For a recording that has all its samples.
    pub(crate) fn complete(recording: Arc<Recording>) -> Self {
        Self(Some(Box::new((None, ProfileLink::Own(recording)))))
    }

    #[inline]
    pub(crate) fn recording(&self) -> Option<&Arc<Recording>> {
        if let (_, ProfileLink::Own(recording)) = self.0.as_deref()? {
            Some(recording)
        } else {
            None
        }
    }

    /// The run of the continuous profiler in which to look for a span that ends now.
    #[inline]
    pub(crate) fn profiler_id(&self) -> Option<EventId> {
        let (Some(profiler), ProfileLink::Continuous { run_at_start, .. }) = self.0.as_deref()?
        else {
            return None;
        };
        profiler.active().runs.current().or(*run_at_start)
    }

    /// Called once, when the root span closes.
    #[inline]
    pub(crate) fn finish(&self) -> FinishedProfile {
        let profiler_id = self.profiler_id();
        let own = match self.0.as_deref() {
            Some((profiler, ProfileLink::Own(recording))) => Some(Ended {
                profiler: profiler.clone(),
                recording: recording.clone(),
                time: Timestamp::now(),
            }),
            Some((Some(profiler), ProfileLink::Continuous { keeps_running: true, .. })) => {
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
    profiler: Option<Arc<ProfilerState>>,
    recording: Arc<Recording>,
    time: Timestamp,
}

impl Drop for Ended {
    fn drop(&mut self) {
        if let Some(profiler) = &self.profiler {
            profiler.active().recordings.remove(&address(&self.recording));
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
        Ok(Some(write_profile(client, profile, |profile, details| {
            profile.into_item(id, &subject, details)
        })))
    }
}
