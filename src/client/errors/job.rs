//! An error in the send queue, and the work that makes it an envelope in the background.

use std::sync::Arc;

use super::captured::CapturedError;
use super::crash::CrashDetails;
use super::frames;
use super::recall::Recall;
use crate::client::mirror::all_dropped;
use crate::client::route::Client;
use crate::client::snapshot::ContextSnapshot;
use crate::client::traces::{Segment, dsc_for, own_dsc};
use crate::context::{SourceLocation, heap};
use crate::grouping;
use crate::protocol::{Attachment, Category, Envelope, Event, Item, Quantities, Reason, Value};
use crate::stacktrace::Stack;
use crate::transport::{Encoded, Job};

pub(super) struct ErrorJob {
    pub(super) client: Arc<Client>,
    pub(super) body: Body,
    pub(super) segment: Option<Arc<Segment>>,
    /// How many of its issue the throttle held back before it.
    pub(super) held_back: u64,
    pub(super) location: SourceLocation,
    pub(super) stack: Option<Stack>,
    pub(super) backtrace: Option<String>,
    pub(super) session_update: Option<Item>,
    pub(super) recall: Option<Arc<Recall>>,
    pub(super) crash: Option<Box<CrashDetails>>,
}

pub(super) enum Body {
    Captured(Box<(CapturedError, ContextSnapshot)>),
    Event(Box<Event>),
}

impl Body {
    fn attachments(&self) -> &[Attachment] {
        match self {
            Self::Captured(captured) => &captured.1.attachments,
            Self::Event(event) => &event.attachments,
        }
    }

    /// The bytes that it holds, but for attachments.
    pub(super) fn size(&self) -> usize {
        match self {
            Self::Captured(captured) => {
                size_of_val(&**captured) + captured.0.size() + captured.1.size()
            }
            Self::Event(event) => heap::of_event(event),
        }
    }
}

impl Job for ErrorJob {
    fn quantities(&self) -> Quantities {
        let files =
            self.body.attachments().iter().map(|file| (Category::Attachment, file.quantity()));
        let update = self.session_update.as_ref().map(|_| (Category::Session, 1));
        [(Category::Error, 1)].into_iter().chain(files).chain(update).collect()
    }

    fn size(&self) -> usize {
        let files: usize = self.body.attachments().iter().map(|file| file.bytes.len()).sum();
        let stacks = self.stack.as_ref().map_or(0, Stack::size)
            + self.backtrace.as_ref().map_or(0, String::len);
        size_of::<Self>() + self.body.size() + files + stacks
    }

    fn encode(self: Box<Self>) -> Encoded {
        let (quantities, client) = (self.quantities(), &self.client);
        if self.recall.is_some_and(|recall| !recall.wait()) {
            let lost =
                quantities.into_iter().filter(|(category, _)| *category != Category::Session);
            let envelope = self.session_update.map(Envelope::from);
            return Encoded { envelope, ..all_dropped(Reason::EventProcessor, lost.collect()) };
        }
        let (mut event, held_back) = match self.body {
            Body::Captured(captured) => (captured.0.into_event(client, captured.1), self.held_back),
            Body::Event(event) => (*event, self.held_back),
        };
        if held_back > 0 {
            let throttle = Value::from_iter([("held_back", held_back)]);
            event.common.contexts.insert("throttle".into(), throttle);
        }
        if let Some(release) = self.crash.as_ref().and_then(|crash| crash.release.clone()) {
            event.common.release = Some(release);
        }
        match (&self.stack, self.crash.as_ref().and_then(|crash| crash.images.as_ref())) {
            (Some(stack), Some(images)) => {
                frames::attach_unnamed(&mut event, client, stack, images)
            }
            (Some(stack), None) => {
                frames::attach(
                    &mut event,
                    client,
                    stack,
                    self.backtrace.as_deref(),
                    &self.location,
                );
            }
            (None, _) => {}
        }
        client.scrubber.event(&mut event);
        event.fingerprint = grouping::fingerprint_of(&event);
        let Some(payload) = event.fit_and_write(client.settings.normalize_depth) else {
            return all_dropped(Reason::Invalid, quantities);
        };
        let mut items = vec![Item::single("event", Category::Error, &payload)];
        items.extend(event.attachments.iter().map(Attachment::to_item).chain(self.session_update));
        let dsc = self
            .segment
            .map_or_else(|| own_dsc(client, event.position.trace_id), |it| dsc_for(&it, client));
        let envelope = Envelope { event_id: Some(event.id()), trace: Some(dsc.to_json()), items };
        Encoded { envelope: Some(envelope), dropped: Vec::new() }
    }
}
