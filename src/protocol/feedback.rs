//! What a person says about their experience.

use super::ids::EventId;
use super::json::Object;
use super::limits::{MAX_NAME, cut_copy};

/// A user's report, for [`capture_feedback!`](crate::capture_feedback).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Feedback {
    pub(crate) message: String,
    pub(crate) name: Option<String>,
    pub(crate) email: Option<String>,
    pub(crate) event_id: Option<EventId>,
}

impl Feedback {
    /// Feedback with this message, which must not be empty.
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), name: None, email: None, event_id: None }
    }

    accessors! {
        /// What the user wrote.
        text message, set_message: String = message;
        /// The user's name.
        optional name, set_name: String = name;
        /// Where to answer.
        optional email, set_email: String = email;
        /// The error that it is about. The feedback goes to the project that holds that error.
        copy event_id, set_event_id: Option<EventId> = event_id;
    }

    pub(crate) fn write(&self, context: &mut Object<'_>) {
        context.field("message", cut_copy(&self.message, 4096));
        context.optional("name", self.name.as_ref().map(|name| cut_copy(name, MAX_NAME)));
        context
            .optional("contact_email", self.email.as_ref().map(|email| cut_copy(email, MAX_NAME)));
        context.optional("associated_event_id", self.event_id);
    }
}
