//! One try at sending an envelope, less the items that a rate limit holds back.

use std::time::Instant;

use super::compressed::{CompressedEnvelope, CompressedItem, total};
use super::delivery::Delivery;
use super::diagnostics::{Diagnostics, Warning};
use super::endpoint::{SendFailure, SendResult};
use super::job::is_harmless;
use super::outcomes::OutcomeCounts;
use super::verify::VerifyErrorKind;
use crate::protocol::outcome::{Quantities, Reason};

#[derive(Default)]
pub(super) struct Attempt {
    /// It is `None` if a rate limit held back the whole envelope.
    pub(super) result: Option<SendResult>,
    offered: Quantities,
    withheld: Quantities,
}

impl Attempt {
    pub(super) fn make(
        delivery: &Delivery,
        envelope: &CompressedEnvelope,
        deadline: Option<Instant>,
    ) -> Self {
        let is_blocked = |item: &CompressedItem| delivery.limits().blocks_item(&item.quantities);
        let (main, others) = envelope.items.split_at(1);
        if main.iter().any(is_blocked) {
            return Self { result: None, offered: Vec::new(), withheld: envelope.quantities() };
        }
        let (withheld, others): (Vec<_>, Vec<_>) = others.iter().partition(|item| is_blocked(item));
        let offered: Vec<_> = main.iter().chain(others).collect();
        let result = delivery.post(&offered, deadline);
        // Envelopes take turns, so in a long queue none may run out of retries for an hour.
        if let Err(SendFailure { error, may_retry: true, .. }) = &result
            && delivery.lock().backoff.has_outlasted(delivery.settings.max_retries)
        {
            let fate = match delivery.spool {
                Some(_) => "is kept in the spool while that has room",
                None => "is dropped if this lasts",
            };
            let message = format!("data is waiting, and {fate}: {error}");
            delivery.diagnostics.warn(Warning::Unreachable, message);
        }
        Self { result: Some(result), offered: total(offered), withheld: total(withheld) }
    }

    pub(super) fn may_retry(&self) -> bool {
        matches!(self.result, Some(Err(SendFailure { may_retry: true, .. })))
    }

    /// Says on stderr what is dropped, given that this attempt is the last.
    pub(super) fn explain(&self, diagnostics: &Diagnostics) {
        diagnostics.debug_drop(Reason::RateLimitBackoff, &self.withheld);
        let Some(Err(SendFailure { error, reason, .. })) = &self.result else { return };
        let warning = match (error.kind(), reason) {
            (VerifyErrorKind::RateLimited, _) => return,
            (VerifyErrorKind::KeyRefused, _) => Warning::KeyRefused,
            (_, Reason::SendError) => Warning::Rejected,
            _ => Warning::Unreachable,
        };
        diagnostics.debug_drop(*reason, &self.offered);
        diagnostics.warn(warning, format_args!("dropping data: {error}"));
    }

    /// Counts this attempt as the last, and returns whether a flush can still succeed.
    pub(super) fn count(&self, outcomes: &OutcomeCounts) -> bool {
        outcomes.discard(Reason::RateLimitBackoff, &self.withheld);
        match &self.result {
            None => is_harmless(Reason::RateLimitBackoff, &self.withheld),
            Some(Ok(limited)) => {
                for &(category, quantity) in &self.offered {
                    let reason = limited.contains(&category).then_some(Reason::RateLimitBackoff);
                    outcomes.count_request(reason, &[(category, quantity)]);
                }
                true
            }
            Some(Err(failure)) => {
                outcomes.count_request(Some(failure.reason), &self.offered);
                is_harmless(failure.reason, &self.offered)
            }
        }
    }
}
