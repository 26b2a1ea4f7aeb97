//! Records the time from the router's creation until the program is ready.

use std::sync::{Arc, Mutex, OnceLock};

use super::ownership::{OwnedSample, Owners};
use super::recording::{MAX_PROFILE_TIME, Recording};
use crate::client::Client;
use crate::context::RouterScope;
use crate::protocol::Timestamp;
use crate::sys::{host, lock};

pub(crate) struct Launch {
    start: Timestamp,
    thread: u32,
    send: fn(FinishedLaunch),
    end: OnceLock<(Timestamp, RouterScope)>,
    recordings: Mutex<Vec<Arc<Recording>>>,
}

impl Launch {
    pub(crate) fn begin(send: fn(FinishedLaunch)) -> Self {
        let (end, recordings) = Default::default();
        Self { start: Timestamp::now(), thread: host::thread_id(), send, end, recordings }
    }

    /// Only the first call counts.
    pub(crate) fn end(&self, scope: RouterScope) {
        let _ = self.end.set((Timestamp::now(), scope));
    }

    pub(crate) fn covers(&self, time: Timestamp) -> bool {
        time.since(self.start) < MAX_PROFILE_TIME
            && self.end.get().is_none_or(|(end, _)| time <= *end)
    }

    /// Whether it still takes samples, or is waiting to be sent.
    pub(crate) fn needs_samples(&self, now: Timestamp) -> bool {
        self.covers(now) || self.end.get().is_some()
    }

    pub(crate) fn add(&self, owned: &OwnedSample<'_>) {
        self.recording_of(&owned.client).add(owned);
    }

    fn recording_of(&self, client: &Arc<Client>) -> Arc<Recording> {
        let mut recordings = lock(&self.recordings);
        let known = recordings.iter().find(|known| Arc::ptr_eq(&known.client, client)).cloned();
        known.unwrap_or_else(|| {
            let recording = Recording::new(client, self.start);
            recordings.push(recording.clone());
            recording
        })
    }

    /// Sends it if it ended by `heard_until`, and says whether it did.
    pub(crate) fn send_if_over(&self, received_until: Timestamp, owners: &Owners) -> bool {
        let Some((end, scope)) = self.end.get().filter(|(end, _)| *end <= received_until) else {
            return false;
        };
        let application = owners.routes.default_client().map(|client| self.recording_of(client));
        let mut recordings = std::mem::take(&mut *lock(&self.recordings));
        recordings.sort_by_key(|recording| {
            !application.as_ref().is_some_and(|application| Arc::ptr_eq(application, recording))
        });
        recordings.retain(|recording| recording.client.switch.is_on_since(self.start));
        let profiles = recordings.into_iter().map(|it| (it.client.clone(), it)).collect();
        (self.send)(FinishedLaunch {
            start: self.start,
            end: *end,
            thread: self.thread,
            scope: scope.clone(),
            profiles,
        });
        true
    }
}

pub(crate) struct FinishedLaunch {
    pub(crate) start: Timestamp,
    pub(crate) end: Timestamp,
    pub(crate) thread: u32,
    pub(crate) scope: RouterScope,
    /// The application's comes first.
    pub(crate) profiles: Vec<(Arc<Client>, Arc<Recording>)>,
}
