//! The way of an error: every check that can drop it comes before the stack is captured.
//!
//! Without hooks, the calling thread only copies bytes and the event is built in the background.
//! With them it is built on the spot, as the hint lends the original error.

mod attachments;
mod draft;
mod job;
mod quota;
mod stack;

use std::sync::Arc;

use self::draft::Draft;
pub(crate) use self::draft::Raised;
use self::job::{Body, ErrorJob};
pub(super) use self::quota::{Throttle, Window};
pub(crate) use self::stack::covers;
use super::request::{Request, Surroundings};
use super::traces::Segment;
use super::{Client, run_hooks};
use crate::config::hooks::Hint;
use crate::context::trail::Trail;
use crate::grouping;
use crate::protocol::attachment::Attachment;
use crate::protocol::envelope::{Envelope, Item};
use crate::protocol::event::{Event, Mechanism};
use crate::protocol::exception::Exception;
use crate::protocol::ids::EventId;
use crate::protocol::level::Level;
use crate::protocol::outcome::{Category, Reason};
use crate::protocol::session::Health;
use crate::stacktrace::Stack;
use crate::sys::{lock, random};

/// What the layer can tell about an error's place. Each is asked for only if it is needed.
pub(crate) trait Scene {
    /// `None` outside any span.
    fn request(&self) -> Option<&Request>;
    fn surroundings(&self) -> Surroundings;
    fn trail_and_attachments(&self) -> (Trail, Vec<Attachment>);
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
                let attachments = self.take_attachments(&mut body);
                let stack = self.settings.attach_stacktrace.then(|| scene.stack());
                self.destination.submit(Box::new(ErrorJob {
                    client: self.clone(),
                    body,
                    segment,
                    held_back,
                    origin,
                    stack,
                    backtrace,
                    attachments,
                    session_update,
                }));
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

    /// The attachments that may go with the error. They must not cost it its place in the queue,
    /// so each mirror checks again for itself, and so does the encoder.
    fn take_attachments(&self, body: &mut Body) -> Vec<Attachment> {
        let attachments = self.sendable_attachments(std::mem::take(match body {
            Body::Draft(draft) | Body::Unscreened(draft) => &mut draft.attachments,
            Body::Event(event) => &mut event.attachments,
        }));
        let bytes: u64 = attachments.iter().map(Attachment::quantity).sum();
        if bytes == 0 || self.destination.has_room(bytes as usize + body.size() + 8192) {
            return attachments;
        }
        self.destination.count_dropped(Reason::QueueOverflow, Category::Attachment, bytes);
        Vec::new()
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
        let has_hooks = !hooks.event_processors.is_empty()
            || !hooks.before_send.is_empty()
            || hooks.error_sampler.is_some();
        let is_panic = raised.mechanism == Mechanism::Panic;
        let mut count_in_session = |level: Level, has_exception: bool| {
            if level >= Level::Error || has_exception {
                let health = if is_panic { Health::Crashed } else { Health::Errored };
                *session_update = self.count_error(scene.request(), health);
            }
        };
        let draft = |raised| {
            let draft = Draft::new(id, raised, scene);
            (draft.around.segment.clone(), draft)
        };
        if !has_hooks || is_panic {
            self.check_ignored(raised.message(), &raised.report.exceptions)?;
            count_in_session(raised.level, !raised.report.exceptions.is_empty());
            if has_hooks {
                let (segment, draft) = draft(raised);
                return Ok((Body::Unscreened(draft), segment, 0));
            }
            self.check_sampled(self.settings.sample_rate)?;
            let held_back = self.check_quotas(|| raised.issue())?;
            let (segment, draft) = draft(raised);
            return Ok((Body::Draft(draft), segment, held_back));
        }

        // A session counts what the hooks keep, sampled or not, and a sampler needs the event.
        let samples_early = !self.settings.auto_session_tracking && hooks.error_sampler.is_none();
        if samples_early {
            self.check_sampled(self.settings.sample_rate)?;
        }
        let (segment, draft) = draft(raised);
        let event = self.run_error_hooks(draft.into_event(self), hint)?;
        count_in_session(event.level, !event.exceptions.is_empty());
        if !samples_early {
            self.sample_event(&event, hint)?;
        }
        let held_back = self.check_quotas(|| grouping::issue_of(&event))?;
        Ok((Body::Event(Box::new(event)), segment, held_back))
    }

    /// What [`Self::screen`] left undone for a panic.
    fn screen_later(
        &self,
        mut draft: Draft,
        files: Vec<Attachment>,
    ) -> Result<(Event, u64), Reason> {
        draft.attachments = files;
        let hint = Hint { route: &self.name, error: None, metadata: None };
        let event = self.run_error_hooks(draft.into_event(self), &hint)?;
        self.sample_event(&event, &hint)?;
        let held_back = self.check_quotas(|| grouping::issue_of(&event))?;
        Ok((event, held_back))
    }

    fn run_error_hooks(&self, event: Event, hint: &Hint<'_>) -> Result<Event, Reason> {
        let event =
            run_hooks(&self.hooks.event_processors, event, |hook, event| hook(event, hint))
                .map_err(|reason| {
                    if reason == Reason::BeforeSend { Reason::EventProcessor } else { reason }
                })?;
        self.check_ignored(event.message(), &event.exceptions)?;
        run_hooks(&self.hooks.before_send, event, |hook, event| hook(event, hint))
    }

    fn sample_event(&self, event: &Event, hint: &Hint<'_>) -> Result<(), Reason> {
        self.check_sampled(match &self.hooks.error_sampler {
            Some(sampler) => self.ask_sampler("error_sampler", || sampler(event, hint))?,
            None => self.settings.sample_rate,
        })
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
