//! Counts what a project has sent and dropped, and makes client reports of the drops.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use crate::protocol::envelope::{Envelope, Item};
use crate::protocol::json::object_bytes;
use crate::protocol::outcome::{Category, Reason};
use crate::protocol::time::Timestamp;

pub(super) const CATEGORIES: usize = Category::ALL.len();
pub(super) const REASONS: usize = Reason::ALL.len();

/// A number for each category.
pub(super) type CategoryCounts = [u64; CATEGORIES];

/// These counts need no lock. They wrap, as they may hold numbers read from damaged files.
#[derive(Default)]
pub(super) struct AtomicCounts([AtomicU64; CATEGORIES]);

impl AtomicCounts {
    #[inline]
    pub(super) fn add(&self, quantities: &[(Category, u64)]) {
        for &(category, quantity) in quantities {
            self.0[category as usize].fetch_add(quantity, SeqCst);
        }
    }

    pub(super) fn subtract(&self, quantities: &[(Category, u64)]) {
        for &(category, quantity) in quantities {
            self.0[category as usize].fetch_sub(quantity, SeqCst);
        }
    }

    fn get(&self, category: Category) -> u64 {
        self.0[category as usize].load(SeqCst)
    }

    pub(super) fn read(&self) -> CategoryCounts {
        self.0.each_ref().map(|count| count.load(Relaxed))
    }
}

#[derive(Default)]
pub(super) struct OutcomeCounts {
    pub(super) sent: AtomicCounts,
    pub(super) spooled: AtomicCounts,
    dropped: [AtomicCounts; REASONS],
    reported: [AtomicCounts; REASONS],
}

impl OutcomeCounts {
    #[inline]
    pub(super) fn discard(&self, reason: Reason, quantities: &[(Category, u64)]) {
        self.dropped[reason as usize].add(quantities);
    }

    /// Counts data after its last request, which dropped it if there is a reason.
    pub(super) fn count_request(&self, reason: Option<Reason>, quantities: &[(Category, u64)]) {
        let Some(reason) = reason else { return self.sent.add(quantities) };
        // The server itself counts what it answers with 429, so that is not reported to it.
        if reason == Reason::RateLimitBackoff {
            self.reported[reason as usize].add(quantities);
        }
        self.discard(reason, quantities);
    }

    pub(super) fn dropped(&self) -> [CategoryCounts; REASONS] {
        self.dropped.each_ref().map(AtomicCounts::read)
    }

    fn unreported(&self) -> impl Iterator<Item = (Reason, Category, u64)> {
        Reason::ALL.iter().flat_map(move |&reason| {
            Category::ALL.iter().filter_map(move |&category| {
                let dropped = self.dropped[reason as usize].get(category);
                let new = dropped.saturating_sub(self.reported[reason as usize].get(category));
                (new > 0).then_some((reason, category, new))
            })
        })
    }

    pub(super) fn has_unreported(&self) -> bool {
        self.unreported().next().is_some()
    }

    /// The drops that no accepted report has covered. Only one report may be under way at a time.
    pub(super) fn report(&self) -> ClientReport {
        ClientReport(self.unreported().collect())
    }

    pub(super) fn mark_reported(&self, report: &ClientReport) {
        for &(reason, category, quantity) in &report.0 {
            self.reported[reason as usize].add(&[(category, quantity)]);
        }
    }
}

/// The drops that one client report tells Sentry of.
pub(super) struct ClientReport(Vec<(Reason, Category, u64)>);

impl ClientReport {
    pub(super) fn envelope(&self) -> Option<Envelope> {
        let payload = object_bytes(|report| {
            report.field("timestamp", Timestamp::now());
            report.objects("discarded_events", &self.0, |entry, (reason, category, quantity)| {
                entry.field("reason", reason.name());
                entry.field("category", category.name());
                entry.field("quantity", quantity);
            });
        });
        (!self.0.is_empty())
            .then(|| Item::new("client_report", Vec::new(), &payload, |_| {}).into())
    }
}
