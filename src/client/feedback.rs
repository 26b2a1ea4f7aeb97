//! User feedback, which is never sampled.

use super::Client;
use super::enrich::common_part;
use super::hooks::run_hooks;
use super::snapshot::ContextSnapshot;
use crate::protocol::json::object_bytes;
use crate::protocol::limits::{MAX_MESSAGE, cut};
use crate::protocol::{Category, Envelope, EventId, Feedback, Item, Reason, Timestamp};

pub(crate) fn capture(
    client: &Client,
    feedback: Feedback,
    snapshot: &ContextSnapshot,
) -> Option<EventId> {
    let count = |reason: &Reason| client.destination.count_dropped(*reason, Category::Feedback, 1);
    let envelope = feedback_envelope(client, feedback, snapshot).inspect_err(count).ok()?;
    let id = envelope.event_id;
    client.destination.submit_envelope(envelope);
    id
}

fn feedback_envelope(
    client: &Client,
    feedback: Feedback,
    snapshot: &ContextSnapshot,
) -> Result<Envelope, Reason> {
    if client.destination.is_limited(Category::Feedback) {
        return Err(Reason::RateLimitBackoff);
    }
    let mut feedback =
        run_hooks(&client.hooks.before_send_feedback, feedback, |hook, item| hook(item))?;
    if feedback.message.trim().is_empty() {
        return Err(Reason::Invalid);
    }
    let mut common = common_part(
        client,
        client.new_event_id(),
        &snapshot.router_scope,
        snapshot.scope.as_deref(),
    );
    // Scrubbing takes time on this thread, so most of what will be cut goes first.
    cut(&mut feedback.message, MAX_MESSAGE);
    client.scrubber.text(&mut feedback.message);
    client.scrubber.common(&mut common);
    common.fit(client.settings.normalize_depth);
    let payload = object_bytes(|event| {
        event.field("timestamp", Timestamp::now());
        event.field("level", "info");
        common.write(event, |contexts| {
            contexts.object("feedback", |context| feedback.write(context));
            contexts.object("trace", |trace| snapshot.position.write(trace));
        });
    });
    let item = Item::single("feedback", Category::Feedback, &payload);
    Ok(Envelope { event_id: Some(common.id), ..item.into() })
}
