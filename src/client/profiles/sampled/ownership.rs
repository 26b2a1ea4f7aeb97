//! Decides whose a sample is, and which of its frames the owner may see.
//!
//! A thread's tag is the address of its span's [`Client`] or [`Recording`]. It is only ever looked
//! up, in maps whose entries keep those addresses from being used again.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use super::transaction::Recording;
use crate::client::Client;
use crate::client::profiles::{Routes, Whereabouts};
use crate::context::store::Realm;
use crate::profiling::Sample;
use crate::protocol::envelope::Item;
use crate::protocol::frame::Frame;
use crate::protocol::profile::{Details, Profile};
use crate::stacktrace::{self, sampled};

const OUTSIDE: u64 = 0;
const SILENCED: u64 = 1;

#[inline]
pub(super) fn tag_of(whereabouts: Whereabouts<'_>) -> u64 {
    match whereabouts {
        Whereabouts::Outside => OUTSIDE,
        Whereabouts::Silenced => SILENCED,
        Whereabouts::Inside(client, profile) => {
            profile.and_then(|profile| profile.recording()).map_or_else(|| address(client), address)
        }
    }
}

#[inline]
pub(super) fn address<T>(shared: &Arc<T>) -> u64 {
    Arc::as_ptr(shared).addr() as u64
}

pub(super) struct Owners {
    pub(super) routes: Arc<dyn Routes>,
    /// By their tags, with those of earlier configurations whose spans are still open.
    clients: HashMap<u64, Weak<Client>>,
}

/// A sample, with its owner and the frames that go to it.
pub(super) struct Owned<'a> {
    pub(super) sample: &'a Sample,
    pub(super) client: Arc<Client>,
    frames: Vec<Arc<Frame>>,
}

impl Owned<'_> {
    pub(super) fn add_to(&self, profile: &mut Profile) {
        let Sample { time, thread_id, thread_name, .. } = self.sample;
        profile.add(*time, *thread_id, thread_name.as_ref(), &self.frames);
    }
}

impl Owners {
    pub(super) fn new(routes: Arc<dyn Routes>, earlier: Option<&Self>) -> Self {
        let mut clients = earlier.map(|earlier| earlier.clients.clone()).unwrap_or_default();
        clients.retain(|_, client| client.strong_count() > 0);
        let current = routes.all_clients().into_iter();
        clients.extend(current.map(|client| (address(client), Arc::downgrade(client))));
        Self { routes, clients }
    }

    /// `recording` is the one that the sample's tag names. `None` if the sample is nobody's.
    pub(super) fn assign<'a>(
        &self,
        sample: &'a Sample,
        recording: Option<&Recording>,
    ) -> Option<Owned<'a>> {
        let by_span = match recording {
            Some(recording) => Some(recording.client.clone()),
            None if sample.tag == OUTSIDE => None,
            None => Some(self.clients.get(&sample.tag)?.upgrade()?),
        };
        let mut frames = sampled::resolve(&sample.addresses);
        let by_stack = || {
            let innermost = frames.iter().rev().find_map(|frame| self.client_of(frame));
            innermost.unwrap_or_else(|| self.routes.default_client()).cloned()
        };
        let client = by_span.or_else(by_stack).filter(|client| client.is_on())?;
        // Bare addresses tell nothing to a project that was not given the debug files.
        if client.realm != Realm::SHARED && !sampled::is_stripped() {
            self.isolate(&mut frames, &client);
        }
        (!frames.is_empty()).then_some(Owned { sample, client, frames })
    }

    fn client_of(&self, frame: &Frame) -> Option<Option<&Arc<Client>>> {
        self.routes.client_of(frame.module.as_deref()?)
    }

    /// Leaves the isolated `client`'s own code and what that calls, less other routes' code.
    fn isolate(&self, frames: &mut Vec<Arc<Frame>>, client: &Client) {
        frames.retain(|frame| match self.client_of(frame) {
            Some(owner) => owner.is_some_and(|owner| owner.realm == client.realm),
            // An inlined function whose module is not known could be anyone's.
            None => {
                frame.module.is_some() || !frame.path.as_ref().is_some_and(|p| p.ends_with(".rs"))
            }
        });
        let outermost = frames.iter().position(|frame| client.is_in_app(frame) == Some(true));
        frames.drain(..outermost.unwrap_or(frames.len()));
    }
}

impl Client {
    /// Lets `write` make an item of `profile`, with this route's details.
    pub(super) fn write_profile(
        &self,
        profile: Profile,
        write: impl FnOnce(Profile, &Details<'_>) -> Item,
    ) -> Item {
        let images = sampled::is_stripped().then(|| stacktrace::images(profile.frames()));
        let details = Details {
            release: self.settings.release.as_deref(),
            environment: &self.settings.environment,
            images: images.as_deref().unwrap_or_default(),
            is_in_app: &|frame| self.is_in_app(frame),
        };
        write(profile, &details)
    }
}
