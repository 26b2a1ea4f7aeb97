//! One segment's part in deciding whether its trace is kept.

use std::sync::{Arc, OnceLock};

use super::finished::{Children, status_of};
use super::keep::{Keep, KeepDecision, KeepReason};
use crate::client::Client;
use crate::context::{Fields, conventions};
use crate::protocol::{SpanStatus, Timestamp};

/// An unsampled segment holds this much of its spans without asking, and asks in steps of it.
const FREE_BYTES: usize = 4096;

pub(crate) struct KeepLink {
    pub(super) keep: Arc<Keep>,
    /// Whether `keep` is not the request's, and so ends with this segment.
    pub(super) is_own: bool,
    /// Whether it stands for its isolation group: no timed segment of that group is directly above.
    pub(super) is_top: bool,
    /// When it began, if it is a timed one at the top.
    pub(super) top_since: Option<Timestamp>,
    /// Whether the decision is about this segment too.
    pub(super) is_candidate: bool,
    pub(super) kept: OnceLock<KeepReason>,
}

impl KeepLink {
    /// Notes how the segment's root ended. `end` is that moment, if it has been read already.
    #[inline]
    pub(super) fn close_root(
        &self,
        client: &Client,
        end: Option<Timestamp>,
        has_failed: impl FnOnce() -> bool,
    ) {
        if let Some(since) = self.top_since {
            self.keep.close_root(client.group, since, end.unwrap_or_else(Timestamp::now));
            if has_failed() {
                self.keep.fail(client.group);
            }
        }
    }

    /// `rate` is the one at which the segment was sampled, if it was. Once kept, it stays so.
    #[inline]
    pub(super) fn decide(&self, client: &Client, rate: Option<f64>) -> KeepDecision {
        match self.kept.get() {
            Some(&reason) => KeepDecision::Kept(reason),
            None if !self.is_candidate => KeepDecision::NotKept,
            None => match self.keep.decide(client, rate) {
                KeepDecision::Kept(reason) => KeepDecision::Kept(*self.kept.get_or_init(|| reason)),
                other => other,
            },
        }
    }

    /// Whether an unsampled segment may hold one more span, with so many bytes of fields.
    #[inline]
    pub(super) fn has_room(&self, children: &mut Children, field_bytes: usize) -> bool {
        let lacking =
            children.size_with(field_bytes).saturating_sub(children.reserved + FREE_BYTES);
        if lacking == 0 || self.kept.get().is_some() {
            return true;
        }
        let step = lacking.max(FREE_BYTES);
        let is_given = self.keep.reserve(step);
        children.reserved += if is_given { step } else { 0 };
        is_given
    }
}

/// A response that `failed_request_status_codes` does not name is no failure, nor is giving up.
#[inline]
pub(super) fn has_failed(client: &Client, fields: &Fields, observed: SpanStatus) -> bool {
    // A span is observed as aborted only because the process is shutting down.
    let observed = if observed == SpanStatus::Aborted { SpanStatus::Ok } else { observed };
    match conventions::response_status(fields.iter()) {
        Some(response) => client.counts_as_failure(response),
        None => !matches!(
            status_of(fields.iter(), observed),
            SpanStatus::Ok | SpanStatus::Cancelled | SpanStatus::Unknown
        ),
    }
}
