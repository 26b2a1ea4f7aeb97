//! An error in the queue, and the background work that makes it an envelope.

use std::sync::Arc;

use super::draft::Draft;
use super::stack;
use crate::client::Client;
use crate::client::destination::all_dropped;
use crate::client::records::Origin;
use crate::client::traces::{Segment, dsc};
use crate::grouping;
use crate::protocol::attachment::Attachment;
use crate::protocol::envelope::{Envelope, Item};
use crate::protocol::event::Event;
use crate::protocol::limits::map_size;
use crate::protocol::outcome::{Category, Quantities, Reason};
use crate::protocol::value::Value;
use crate::stacktrace::Stack;
use crate::transport::{Encoded, Job};

pub(super) enum Body {
    Draft(Draft),
    /// A panic that the hooks have yet to see. Inside the panic hook, one of them that panicked
    /// would abort the process, and one that took a lock of the panicking code would hang.
    Unscreened(Draft),
    Event(Box<Event>),
}

impl Body {
    pub(super) fn size(&self) -> usize {
        match self {
            Self::Draft(draft) | Self::Unscreened(draft) => draft.size(),
            Self::Event(event) => {
                let crumbs = event
                    .breadcrumbs
                    .iter()
                    .map(|crumb| 256 + crumb.message.len() + map_size(&crumb.data));
                let errors = event.exceptions.iter().map(|error| error.message.len());
                let texts = map_size(&event.extra)
                    + map_size(&event.common.contexts)
                    + event.message().map_or(0, str::len);
                4096 + texts + crumbs.chain(errors).sum::<usize>()
            }
        }
    }
}

pub(super) struct ErrorJob {
    pub(super) client: Arc<Client>,
    pub(super) body: Body,
    pub(super) segment: Option<Arc<Segment>>,
    pub(super) held_back: u64,
    pub(super) origin: Origin,
    pub(super) stack: Option<Stack>,
    pub(super) backtrace: Option<String>,
    pub(super) attachments: Vec<Attachment>,
    pub(super) session_update: Option<Item>,
}

impl Job for ErrorJob {
    fn quantities(&self) -> Quantities {
        let mut quantities = vec![(Category::Error, 1)];
        quantities
            .extend(self.attachments.iter().map(|file| (Category::Attachment, file.quantity())));
        quantities.extend(self.session_update.as_ref().map(|_| (Category::Session, 1)));
        quantities
    }

    fn size(&self) -> usize {
        let files: usize = self.attachments.iter().map(|file| file.bytes.len()).sum();
        size_of::<Self>()
            + self.body.size()
            + files
            + self.stack.as_ref().map_or(0, Stack::size)
            + self.backtrace.as_ref().map_or(0, String::len)
    }

    fn encode(self: Box<Self>) -> Encoded {
        let quantities = self.quantities();
        let Self {
            client,
            body,
            segment,
            mut held_back,
            origin,
            stack,
            backtrace,
            mut attachments,
            session_update,
        } = *self;
        let mut event = match body {
            Body::Draft(draft) => draft.into_event(&client),
            Body::Event(event) => *event,
            Body::Unscreened(draft) => match client.screen_later(draft, attachments) {
                Ok((mut event, count)) => {
                    held_back = count;
                    attachments =
                        client.sendable_attachments(std::mem::take(&mut event.attachments));
                    event
                }
                Err(reason) => {
                    let envelope = session_update.map(Envelope::from);
                    return Encoded { envelope, dropped: vec![(reason, Category::Error, 1)] };
                }
            },
        };
        if held_back > 0 {
            event
                .common
                .contexts
                .insert("throttle".into(), Value::from_iter([("held_back", held_back)]));
        }
        if let Some(stack) = stack {
            stack::attach(&mut event, &client, &stack, backtrace.as_deref(), &origin);
        }
        client.scrubber.event(&mut event);
        event.fingerprint = grouping::fingerprint_of(&event);
        let Some(payload) = event.fit_and_write(client.settings.normalize_depth) else {
            return all_dropped(Reason::Invalid, quantities);
        };

        let mut items = vec![Item::single("event", Category::Error, &payload)];
        items.extend(attachments.iter().map(Attachment::to_item).chain(session_update));
        let trace =
            Some(dsc::envelope_header(&client, segment.as_deref(), event.position.trace_id));
        Encoded {
            envelope: Some(Envelope { event_id: Some(event.id()), trace, items }),
            dropped: Vec::new(),
        }
    }
}
