//! Decides whose a sample is, and which of its frames the owner may see.
//!
//! A thread's tag is the address of its span's [`Client`] or its recording. It is only ever looked
//! up, in maps whose entries keep those addresses from being used again.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use crate::client::Client;
use crate::client::profiles::routes::Routes;
use crate::context::IsolationGroup;
use crate::profiling::Sample;
use crate::protocol::profile::{Details, Profile};
use crate::protocol::{Frame, Item};
use crate::scrub::home::{hide_home_in_images, without_home};
use crate::stacktrace::{self, OwnCrates, sampled};

pub(crate) const OUTSIDE: u64 = 0;
pub(crate) const SILENCED: u64 = 1;

#[inline]
pub(crate) fn address<T>(shared: &Arc<T>) -> u64 {
    Arc::as_ptr(shared).addr() as u64
}

pub(crate) struct Owners {
    pub(crate) routes: Arc<dyn Routes>,
    /// By their tags, with those of earlier configurations whose spans are still open.
    clients: HashMap<u64, Weak<Client>>,
}

/// A sample, with its owner and the frames that go to it.
pub(crate) struct OwnedSample<'a> {
    pub(crate) sample: &'a Sample,
    pub(crate) client: Arc<Client>,
    frames: Vec<Arc<Frame>>,
}

impl OwnedSample<'_> {
    pub(crate) fn add_to(&self, profile: &mut Profile) {
        let Sample { time, thread_id, thread_name, .. } = self.sample;
        profile.add(*time, *thread_id, thread_name.as_ref(), &self.frames);
    }
}

impl Owners {
    pub(crate) fn new(routes: Arc<dyn Routes>, earlier: Option<&Self>) -> Self {
        let mut clients = earlier.map(|earlier| earlier.clients.clone()).unwrap_or_default();
        clients.retain(|_, client| client.strong_count() > 0);
        let current = routes.all_clients().into_iter();
        clients.extend(current.map(|client| (address(client), Arc::downgrade(client))));
        Self { routes, clients }
    }

    /// `recorded_for` is the route of the recording that the sample's tag names. `None` if the sample is nobody's.
    pub(crate) fn assign<'a>(
        &self,
        sample: &'a Sample,
        recorded_for: Option<&Arc<Client>>,
    ) -> Option<OwnedSample<'a>> {
        let by_span = match recorded_for {
            Some(client) => Some(client.clone()),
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
        if client.group != IsolationGroup::SHARED && !sampled::is_stripped() {
            self.isolate(&mut frames, &client);
        }
        (!frames.is_empty()).then_some(OwnedSample { sample, client, frames })
    }

    fn client_of(&self, frame: &Frame) -> Option<Option<&Arc<Client>>> {
        self.routes.client_of(frame.module.as_deref()?)
    }

    /// Leaves the isolated `client`'s own code and what that calls, less other routes' code.
    fn isolate(&self, frames: &mut Vec<Arc<Frame>>, client: &Client) {
        frames.retain(|frame| match self.client_of(frame) {
            Some(owner) => owner.is_some_and(|owner| owner.group == client.group),
            // An inlined function whose module is not known could be anyone's.
            None => {
                frame.module.is_some() || !frame.path.as_ref().is_some_and(|p| p.ends_with(".rs"))
            }
        });
        let outermost = frames.iter().position(|frame| client.is_in_app(frame) == Some(true));
        frames.drain(..outermost.unwrap_or(frames.len()));
    }
}

/// Lets `write` make an item of `profile`, with this route's details.
pub(crate) fn write_profile(
    client: &Client,
    profile: Profile,
    write: impl FnOnce(Profile, &Details<'_>) -> Item,
) -> Item {
    let mut images = sampled::is_stripped().then(|| stacktrace::images(profile.frames()));
    images.iter_mut().for_each(|images| hide_home_in_images(images));
    let own = OwnCrates::of(profile.frames());
    let details = Details {
        release: client.settings.release.as_deref(),
        environment: &client.settings.environment,
        images: images.as_deref().unwrap_or_default(),
        shorten_path: without_home,
        is_in_app: &|frame| client.is_in_app(frame).or_else(|| own.claim(frame)),
    };
    write(profile, &details)
}
