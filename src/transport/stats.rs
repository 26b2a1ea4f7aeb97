//! What became of one project's data.

use std::fmt;

use super::outcomes::{CategoryCounts, REASONS};
use crate::protocol::outcome::{Category, Reason};

/// What one project has sent, holds and has dropped in this process, by [`Category`].
///
/// Whatever was captured for the project is in exactly one of [`sent`](Self::sent),
/// [`queued`](Self::queued), [`spooled`](Self::spooled) and [`dropped`](Self::dropped). It displays
/// as a line for each category in use:
///
/// ```text
/// https://o1.ingest.sentry.io/7
///   error: 12 sent, 1 queued
///   transaction: 40 sent, 362 dropped (2 queue_overflow, 360 sample_rate)
/// ```
///
/// ```
/// use tracing_sentry_router::{Category, Router};
///
/// # let router = Router::builder().build().unwrap();
/// for project in router.stats() {
///     println!("{}: {} errors sent", project.project(), project.sent(Category::Error));
/// }
/// ```
#[derive(Clone, PartialEq, Eq)]
pub struct ProjectStats {
    pub(super) project: String,
    pub(super) sent: CategoryCounts,
    pub(super) queued: CategoryCounts,
    pub(super) spooled: CategoryCounts,
    pub(super) dropped: [CategoryCounts; REASONS],
}

impl ProjectStats {
    /// The project's DSN without its key, such as `https://o1.ingest.sentry.io/7`.
    pub fn project(&self) -> &str {
        &self.project
    }

    /// How much the server has accepted, including what an earlier run left in the spool.
    pub fn sent(&self, category: Category) -> u64 {
        self.sent[category as usize]
    }

    /// How much is in the send queue or on its way.
    pub fn queued(&self, category: Category) -> u64 {
        self.queued[category as usize]
    }

    /// How much is waiting in the disk spool, and no longer in the queue.
    pub fn spooled(&self, category: Category) -> u64 {
        self.spooled[category as usize]
    }

    /// How much was dropped, for any reason. Sampling is one.
    pub fn dropped(&self, category: Category) -> u64 {
        self.dropped.iter().fold(0, |sum, counts| sum.saturating_add(counts[category as usize]))
    }

    /// How much was dropped for this reason.
    pub fn dropped_for(&self, category: Category, reason: Reason) -> u64 {
        self.dropped[reason as usize][category as usize]
    }

    /// Counts what is waiting in a batch for this project.
    pub(crate) fn add_queued(&mut self, quantities: &[(Category, u64)]) {
        for &(category, quantity) in quantities {
            self.queued[category as usize] += quantity;
        }
    }

    /// Adds the numbers of another client of the same DSN.
    pub(crate) fn merge(&mut self, other: &Self) {
        let ours = [&mut self.sent, &mut self.queued].into_iter().chain(&mut self.dropped);
        let theirs = [&other.sent, &other.queued].into_iter().chain(&other.dropped);
        for (ours, theirs) in ours.flatten().zip(theirs.flatten()) {
            *ours = ours.saturating_add(*theirs);
        }
        // Both see the same folder.
        for (ours, theirs) in self.spooled.iter_mut().zip(other.spooled) {
            *ours = theirs.max(*ours);
        }
    }
}

impl fmt::Display for ProjectStats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.project)?;
        for &category in Category::ALL {
            let states = listed([
                (self.sent(category), "sent"),
                (self.queued(category), "queued"),
                (self.spooled(category), "spooled"),
                (self.dropped(category), "dropped"),
            ]);
            if !states.is_empty() {
                write!(f, "\n  {category}: {states}")?;
            }
            let reasons = Reason::ALL.iter().map(|&why| (self.dropped_for(category, why), why));
            if self.dropped(category) > 0 {
                write!(f, " ({})", listed(reasons))?;
            }
        }
        Ok(())
    }
}

impl fmt::Debug for ProjectStats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ProjectStats").field(&format_args!("{self}")).finish()
    }
}

/// Writes counts like `1 transaction, 4 span`, and leaves out zeros.
pub(super) fn listed(counts: impl IntoIterator<Item = (u64, impl fmt::Display)>) -> String {
    let counts = counts.into_iter().filter(|(count, _)| *count > 0);
    counts.map(|(count, name)| format!("{count} {name}")).collect::<Vec<_>>().join(", ")
}

pub(super) fn described(quantities: &[(Category, u64)]) -> String {
    listed(quantities.iter().map(|&(category, quantity)| (quantity, category)))
}
