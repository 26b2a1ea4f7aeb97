//! The continuous profile: an open chunk for each route that has had a sample.

use std::sync::Arc;
use std::time::Duration;

use super::ownership::{OwnedSample, write_profile};
use super::recording::MAX_PROFILE_BYTES;
use crate::client::Client;
use crate::protocol::profile::Profile;
use crate::protocol::{Category, EventId, Reason, Timestamp};

/// Leaves room for samples that are dated back, within the minute that Sentry asks for.
const MAX_CHUNK_TIME: Duration = Duration::from_secs(58);

pub(crate) struct Chunk {
    pub(crate) run: EventId,
    client: Arc<Client>,
    start: Timestamp,
    profile: Profile,
}

impl Chunk {
    /// Whether it can take no sample from `now`, which a change of the clock may put in its past.
    pub(crate) fn is_due(&self, now: Timestamp) -> bool {
        now.since(self.start) >= MAX_CHUNK_TIME
            || self.start.since(now) > Duration::from_millis(1500)
            || self.profile.size() >= MAX_PROFILE_BYTES
    }

    fn send(self) {
        let Self { run, client, profile, .. } = self;
        if profile.has_enough_samples() {
            let item = write_profile(&client, profile, |profile, details| {
                profile.into_chunk(run, details)
            });
            client.destination.submit_envelope(item);
        } else {
            client.destination.count_dropped(Reason::InsufficientData, Category::ProfileChunk, 1);
        }
    }
}

#[derive(Default)]
pub(crate) struct Chunks(Vec<Chunk>);

impl Chunks {
    pub(crate) fn add(&mut self, run: EventId, owned: &OwnedSample<'_>) {
        let (client, time) = (&owned.client, owned.sample.time);
        let is_its = |chunk: &Chunk| chunk.run == run && Arc::ptr_eq(&chunk.client, client);
        self.send_if(|chunk| is_its(chunk) && chunk.is_due(time));
        let index = self.0.iter().position(is_its).unwrap_or_else(|| {
            let profile = Profile::default();
            self.0.push(Chunk { run, client: client.clone(), start: time, profile });
            self.0.len() - 1
        });
        owned.add_to(&mut self.0[index].profile);
    }

    pub(crate) fn send_if(&mut self, is_ready: impl Fn(&Chunk) -> bool) {
        self.0.extract_if(.., |chunk| is_ready(chunk)).for_each(Chunk::send);
    }
}
