//! The time from the router's creation until the program is ready, as `app.launch` transactions:
//! one for the application, and below it one for each other route whose code ran.

use std::sync::{Arc, Mutex, OnceLock};

use tracing::Metadata;
use tracing_core::callsite::DefaultCallsite;

use super::ownership::{Owned, Owners};
use super::transaction::{MAX_PROFILE_TIME, Recording, SegmentProfile};
use crate::client::request::Request;
use crate::client::traces::{FinishedSpan, Parent, Segment, Start};
use crate::client::{Client, RouterScope};
use crate::context::fields::{Fields, Key};
use crate::context::role::Role;
use crate::context::store::Store;
use crate::protocol::span::SpanStatus;
use crate::protocol::time::Timestamp;
use crate::sys::{host, lock};

const NAME: &str = "app.launch";

static CALLSITE: DefaultCallsite = DefaultCallsite::new(&METADATA);
static METADATA: Metadata<'static> = tracing_core::metadata! {
    name: NAME,
    target: NAME,
    level: tracing::Level::INFO,
    fields: &[],
    callsite: &CALLSITE,
    kind: tracing_core::Kind::SPAN,
};

pub(super) struct Launch {
    start: Timestamp,
    thread: u32,
    end: OnceLock<(Timestamp, RouterScope)>,
    recordings: Mutex<Vec<Arc<Recording>>>,
}

impl Launch {
    pub(super) fn begin() -> Self {
        let (end, recordings) = Default::default();
        Self { start: Timestamp::now(), thread: host::thread_id(), end, recordings }
    }

    /// Only the first call counts.
    pub(super) fn end(&self, scope: RouterScope) {
        let _ = self.end.set((Timestamp::now(), scope));
    }

    pub(super) fn covers(&self, time: Timestamp) -> bool {
        time.since(self.start) < MAX_PROFILE_TIME
            && self.end.get().is_none_or(|(end, _)| time <= *end)
    }

    /// Whether it still takes samples, or is waiting to be sent.
    pub(super) fn needs_hearing(&self, now: Timestamp) -> bool {
        self.covers(now) || self.end.get().is_some()
    }

    pub(super) fn add(&self, owned: &Owned<'_>) {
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
    pub(super) fn send_if_over(&self, heard_until: Timestamp, owners: &Owners) -> bool {
        let Some((end, scope)) = self.end.get().filter(|(end, _)| *end <= heard_until) else {
            return false;
        };
        let application = owners.routes.default_client().map(|client| self.recording_of(client));
        let mut recordings = std::mem::take(&mut *lock(&self.recordings));
        recordings.sort_by_key(|recording| {
            !application.as_ref().is_some_and(|application| Arc::ptr_eq(application, recording))
        });
        let mut head: Option<Arc<Segment>> = None;
        for recording in recordings
            .into_iter()
            .filter(|recording| recording.client.switch.is_on_since(self.start))
        {
            let segment = self.send(recording, head.as_ref(), *end, scope.clone());
            head.get_or_insert(segment);
        }
        true
    }

    fn send(
        &self,
        recording: Arc<Recording>,
        head: Option<&Arc<Segment>>,
        end: Timestamp,
        scope: RouterScope,
    ) -> Arc<Segment> {
        let mut fields = Fields::default();
        fields.push_text(&Key::new(Role::Op, "sentry.op"), NAME);
        let start = Start {
            metadata: &METADATA,
            fields: &fields,
            parent: head.map_or(Parent::None, |head| Parent::Local(head, Some(head.root_id))),
            request: Arc::new(Request::new(Store::default())),
            replaces: None,
            is_timed: true,
            forced: Some(true),
            profiler: None,
        };
        let mut segment = Segment::start(&recording.client, start);
        segment.profile = SegmentProfile::complete(recording);
        let segment = Arc::new(segment);
        if segment.is_recording() {
            let root = FinishedSpan {
                metadata: &METADATA,
                id: segment.root_id,
                parent_id: segment.parent_id,
                start: self.start,
                end,
                status: SpanStatus::Ok,
                thread: self.thread,
                links: Vec::new(),
            };
            segment.finish_root(root, fields, scope, false);
        } else {
            segment.skip_root();
        }
        segment
    }
}
