//! Tells whether a request has sent an error of its own.

use crate::data::EventId;
use crate::last_event_id;

pub(super) enum ErrorWatch {
    /// The request has a context of its own, in which this was the last error when it began.
    Since(Option<EventId>),
    /// A filter hides its span, so it shares its thread's context with other requests. Only what
    /// is sent while its own code runs can count.
    StepByStep { has_seen_one: bool },
}

impl ErrorWatch {
    /// To be called in the request's span.
    pub(super) fn new(has_own_context: bool) -> Self {
        if has_own_context {
            Self::Since(last_event_id())
        } else {
            Self::StepByStep { has_seen_one: false }
        }
    }

    /// Runs some of the request's code.
    pub(super) fn during<T>(&mut self, step: impl FnOnce() -> T) -> T {
        let Self::StepByStep { has_seen_one } = self else { return step() };
        let (earlier, result) = (last_event_id(), step());
        *has_seen_one |= last_event_id() != earlier;
        result
    }

    pub(super) fn has_seen_one(&self) -> bool {
        match self {
            Self::Since(earlier) => last_event_id() != *earlier,
            Self::StepByStep { has_seen_one } => *has_seen_one,
        }
    }
}
