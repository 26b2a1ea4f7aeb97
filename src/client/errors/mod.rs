//! The way of an error: every check that can drop it comes before the stack is captured.
//!
//! Without hooks, the calling thread only copies bytes and the event is built in the background.
//! With them it is built on the spot, as the hint lends the original error.

mod attachments;
mod draft;
mod grouping;
mod quota;
mod stack;

use std::sync::Arc;

use self::draft::Draft;
pub(crate) use self::draft::Raised;
pub(super) use self::quota::{Throttle, Window};
use super::destination::all_dropped;
use super::records::Origin;
use super::request::{Request, Surroundings};
use super::traces::{Segment, dsc};
use super::{Client, run_hooks};
use crate::config::hooks::Hint;
use crate::context::store::Store;
use crate::protocol::attachment::Attachment;
use crate::protocol::envelope::{Envelope, Item};
use crate::protocol::event::{Event, Mechanism};
use crate::protocol::exception::Exception;
use crate::protocol::ids::EventId;
use crate::protocol::level::Level;
use crate::protocol::limits::map_size;
use crate::protocol::outcome::{Category, Quantities, Reason};
use crate::protocol::session::Health;
use crate::protocol::value::Value;
use crate::stacktrace::Stack;
use crate::sys::{lock, random};
use crate::transport::{Encoded, Job};

/// What the layer can tell about an error's place. Each is asked for only if it is needed.
pub(crate) trait Scene {
    /// `None` outside any span.
    fn request(&self) -> Option<&Request>;
    fn surroundings(&self) -> Surroundings;
    fn store(&self) -> &Store;
    fn stack(&self) -> Stack;
}

impl Client {
    /// Returns the event's id, unless it was dropped.
    pub(crate) fn capture_error(
        self: &Arc<Self>,
        raised: Raised,
        hint: &Hint<'_>,
        scene: &impl Scene,
    ) -> Option<EventId> {
        let (id, mut session_update) = (self.new_event_id(), None);
        let (origin, backtrace) = (raised.origin.clone(), raised.report.backtrace.clone());
        match self.screen(id, raised, hint, scene, &mut session_update) {
            Ok((mut body, segment, held_back)) => {
                let mut attachments = self.sendable_attachments(std::mem::take(match &mut body {
                    Body::Draft(draft) => &mut draft.attachments,
                    Body::Event(event) => &mut event.attachments,
                }));
                let bytes: u64 = attachments.iter().map(Attachment::quantity).sum();
                if bytes > 0 && !self.destination.has_room(bytes as usize + body.size() + 8192) {
                    self.destination.count_dropped(
                        Reason::QueueOverflow,
                        Category::Attachment,
                        bytes,
                    );
                    attachments.clear();
                }
                let stack = self.settings.attach_stacktrace.then(|| scene.stack());
                let client = self.clone();
                let job = ErrorJob {
                    client,
                    body,
                    segment,
                    held_back,
                    origin,
                    stack,
                    backtrace,
                    attachments,
                    session_update,
                };
                self.destination.submit(Box::new(job));
                Some(id)
            }
            Err(reason) => {
                self.destination.count_dropped(reason, Category::Error, 1);
                session_update
                    .into_iter()
                    .for_each(|update| self.destination.submit_envelope(update));
                None
            }
        }
    }

    /// Applies the filters, hooks and limits. Also gives how many the throttle held back before.
    fn screen(
        self: &Arc<Self>,
        id: EventId,
        raised: Raised,
        hint: &Hint<'_>,
        scene: &impl Scene,
        session_update: &mut Option<Item>,
    ) -> Result<(Body, Option<Arc<Segment>>, u64), Reason> {
        let hooks = &self.hooks;
        let mut count_in_session = |level: Level, mechanism: Mechanism, has_exception: bool| {
            if level >= Level::Error || has_exception {
                let health =
                    if mechanism == Mechanism::Panic { Health::Crashed } else { Health::Errored };
                *session_update = self.count_error(scene.request(), health);
            }
        };
        if hooks.event_processors.is_empty()
            && hooks.before_send.is_empty()
            && hooks.error_sampler.is_none()
        {
            self.check_ignored(raised.message(), &raised.report.exceptions)?;
            count_in_session(raised.level, raised.mechanism, !raised.report.exceptions.is_empty());
            self.check_sampled(self.settings.sample_rate)?;
            let held_back = self.check_quotas(|| raised.issue())?;
            let draft = Draft::new(self, id, raised, scene);
            let segment = draft.around.segment.clone();
            return Ok((Body::Draft(draft), segment, held_back));
        }

        // A session counts what the hooks keep, sampled or not, and a sampler needs the event.
        let samples_early = !self.settings.auto_session_tracking && hooks.error_sampler.is_none();
        if samples_early {
            self.check_sampled(self.settings.sample_rate)?;
        }
        let draft = Draft::new(self, id, raised, scene);
        let segment = draft.around.segment.clone();
        let event = run_hooks(&hooks.event_processors, draft.into_event(self), |hook, event| {
            hook(event, hint)
        })
        .map_err(|reason| {
            if reason == Reason::BeforeSend { Reason::EventProcessor } else { reason }
        })?;
        self.check_ignored(event.message(), &event.exceptions)?;
        let event = run_hooks(&hooks.before_send, event, |hook, event| hook(event, hint))?;
        count_in_session(event.level, event.mechanism, !event.exceptions.is_empty());
        match &hooks.error_sampler {
            Some(sampler) => {
                self.check_sampled(self.ask_sampler("error_sampler", || sampler(&event, hint))?)?
            }
            None if !samples_early => self.check_sampled(self.settings.sample_rate)?,
            None => {}
        }
        let held_back = self.check_quotas(|| grouping::issue_of(&event))?;
        Ok((Body::Event(Box::new(event)), segment, held_back))
    }

    fn check_ignored(&self, message: Option<&str>, exceptions: &[Exception]) -> Result<(), Reason> {
        let patterns = &self.settings.ignore_errors;
        let is_named = |error: &Exception| {
            patterns.matches(&error.message)
                || patterns.matches(&format!("{}: {}", error.type_name, error.message))
        };
        let is_ignored = !patterns.is_empty()
            && (message.is_some_and(|text| patterns.matches(text))
                || exceptions.iter().any(is_named));
        if is_ignored { Err(Reason::EventProcessor) } else { Ok(()) }
    }

    fn check_sampled(&self, rate: f64) -> Result<(), Reason> {
        if rate < 1.0 && random::fraction() >= rate {
            Err(Reason::SampleRate)
        } else if self.destination.is_limited(Category::Error) {
            Err(Reason::RateLimitBackoff)
        } else {
            Ok(())
        }
    }

    /// The throttle comes first, so that one noisy issue does not spend the project's budget.
    fn check_quotas(&self, issue: impl FnOnce() -> u64) -> Result<u64, Reason> {
        let held_back = match &self.settings.issue_throttle {
            Some(quota) => {
                self.throttle.get().admit(issue(), quota).ok_or(Reason::EventProcessor)?
            }
            None => 0,
        };
        match &self.settings.event_budget {
            Some(quota) if !lock(self.destination.event_budget.get()).admit(quota) => {
                Err(Reason::RateLimitBackoff)
            }
            _ => Ok(held_back),
        }
    }

    /// An event that shows whether the project can be reached.
    pub(crate) fn test_envelope(&self) -> Envelope {
        let mut event = draft::test_event(self);
        let payload = event.fit_and_write(self.settings.normalize_depth).unwrap_or_default();
        Envelope {
            event_id: Some(event.id()),
            ..Item::single("event", Category::Error, &payload).into()
        }
    }
}

#[expect(clippy::large_enum_variant, reason = "boxing the draft would cost the calling thread")]
enum Body {
    Draft(Draft),
    Event(Box<Event>),
}

impl Body {
    fn size(&self) -> usize {
        match self {
            Self::Draft(draft) => draft.size(),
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

struct ErrorJob {
    client: Arc<Client>,
    body: Body,
    segment: Option<Arc<Segment>>,
    held_back: u64,
    origin: Origin,
    stack: Option<Stack>,
    backtrace: Option<String>,
    attachments: Vec<Attachment>,
    session_update: Option<Item>,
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
            held_back,
            origin,
            stack,
            backtrace,
            attachments,
            session_update,
        } = *self;
        let mut event = match body {
            Body::Draft(draft) => draft.into_event(&client),
            Body::Event(event) => *event,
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
