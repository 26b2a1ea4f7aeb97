//! User feedback, which is never sampled.

use super::request::Surroundings;
use super::{Client, run_hooks};
use crate::protocol::envelope::{Envelope, Item};
use crate::protocol::feedback::Feedback;
use crate::protocol::ids::EventId;
use crate::protocol::json::object_bytes;
use crate::protocol::outcome::{Category, Reason};
use crate::protocol::time::Timestamp;

impl Client {
    pub(crate) fn capture_feedback(
        &self,
        feedback: Feedback,
        around: &Surroundings,
    ) -> Option<EventId> {
        let count =
            |reason: &Reason| self.destination.count_dropped(*reason, Category::Feedback, 1);
        let envelope = self.feedback_envelope(feedback, around).inspect_err(count).ok()?;
        let id = envelope.event_id;
        self.destination.submit_envelope(envelope);
        id
    }

    fn feedback_envelope(
        &self,
        feedback: Feedback,
        around: &Surroundings,
    ) -> Result<Envelope, Reason> {
        if self.destination.is_limited(Category::Feedback) {
            return Err(Reason::RateLimitBackoff);
        }
        let mut feedback =
            run_hooks(&self.hooks.before_send_feedback, feedback, |hook, item| hook(item))?;
        if feedback.message.trim().is_empty() {
            return Err(Reason::Invalid);
        }
        let mut common =
            self.common(self.new_event_id(), &around.router_scope, around.scope.as_deref());
        self.scrubber.text(&mut feedback.message);
        self.scrubber.common(&mut common);
        common.fit(self.settings.normalize_depth);
        let payload = object_bytes(|event| {
            event.field("timestamp", Timestamp::now());
            event.field("level", "info");
            common.write(event, |contexts| {
                contexts.object("feedback", |context| feedback.write(context));
                contexts.object("trace", |trace| around.position.write(trace));
            });
        });
        let item = Item::single("feedback", Category::Feedback, &payload);
        Ok(Envelope { event_id: Some(common.id), ..item.into() })
    }
}
