//! The samples of one transaction, and the limits of any profile.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::ownership::OwnedSample;
use crate::client::route::Client;
use crate::protocol::Timestamp;
use crate::protocol::profile::{Profile, SAMPLE_PERIOD};
use crate::sys::lock;

/// A transaction's profile stops at this size, and a chunk is sent.
pub(crate) const MAX_PROFILE_BYTES: usize = 4 << 20;

/// Sentry's 30 s, less the period that the last sample lasts.
pub(crate) const MAX_PROFILE_TIME: Duration = Duration::from_secs(30).saturating_sub(SAMPLE_PERIOD);

/// The samples of one transaction.
pub(crate) struct Recording {
    pub(crate) client: Arc<Client>,
    pub(crate) start: Timestamp,
    pub(crate) profile: Mutex<Profile>,
}

impl Recording {
    pub(crate) fn new(client: &Arc<Client>, start: Timestamp) -> Arc<Self> {
        Arc::new(Self { client: client.clone(), start, profile: Mutex::default() })
    }

    /// Whether its time is not yet up at `time`.
    pub(crate) fn covers(&self, time: Timestamp) -> bool {
        time.since(self.start) < MAX_PROFILE_TIME
    }

    pub(crate) fn add(&self, owned: &OwnedSample<'_>) {
        let (time, mut profile) = (owned.sample.time, lock(&self.profile));
        if time >= self.start && self.covers(time) && profile.size() < MAX_PROFILE_BYTES {
            owned.add_to(&mut profile);
        }
    }
}
