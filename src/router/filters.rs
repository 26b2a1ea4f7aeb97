//! What a route's filters make of a record.

use std::sync::Arc;

use tracing::Metadata;
use tracing::level_filters::LevelFilter;

use crate::config::{Filter, Settings};

/// What a record becomes. Each bit is the filter at that place in [`Filters`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Wants(u8);

impl Wants {
    pub(crate) const SEEN: Self = Self(1);
    pub(crate) const ERROR: Self = Self(1 << 1);
    pub(crate) const BREADCRUMB: Self = Self(1 << 2);
    pub(crate) const LOG: Self = Self(1 << 3);
    pub(crate) const METRIC: Self = Self(1 << 4);
    pub(crate) const SPAN: Self = Self(1 << 5);

    #[inline]
    pub(crate) fn has(self, any_of: Self) -> bool {
        self.0 & any_of.0 != 0
    }

    pub(crate) const fn or(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// `filter`, then those that narrow it.
#[derive(Clone)]
pub(crate) struct Filters([Arc<Filter>; 6]);

impl Filters {
    pub(super) fn of(settings: &Settings) -> Self {
        let Settings {
            filter,
            event_filter,
            breadcrumb_filter,
            log_filter,
            metric_filter,
            span_filter,
            ..
        } = settings;
        Self(
            [filter, event_filter, breadcrumb_filter, log_filter, metric_filter, span_filter]
                .map(Arc::clone),
        )
    }

    /// Equal for routes that share all their filters.
    pub(super) fn identity(&self) -> [usize; 6] {
        self.0.each_ref().map(|filter| Arc::as_ptr(filter).addr())
    }

    pub(crate) fn all(&self) -> &[Arc<Filter>; 6] {
        &self.0
    }

    /// The filters that are not simply those of `shared`.
    pub(super) fn own(&self, shared: &Self) -> Wants {
        let differs = |place: &usize| !Arc::ptr_eq(&self.0[*place], &shared.0[*place]);
        Wants((0..6).filter(differs).map(|place| 1 << place).sum())
    }

    pub(super) fn has_span_directives(&self) -> bool {
        self.0.iter().any(|filter| filter.has_span_directives())
    }

    pub(super) fn max_level(&self) -> LevelFilter {
        self.0[0].max_level()
    }

    /// `guest` is an `inherit` route, and which of its filters replace these. `in_scope` gives the
    /// level that the spans around the record enable under a filter.
    pub(super) fn decide(
        &self,
        guest: Option<(&Self, Wants)>,
        metadata: &Metadata<'_>,
        in_scope: impl Fn(&Arc<Filter>) -> LevelFilter,
    ) -> Wants {
        let passes = |place: &usize| {
            let owner = guest
                .filter(|(_, own)| own.has(Wants(1 << place)))
                .map_or(self, |(guest, _)| guest);
            let filter = &owner.0[*place];
            let by_itself = if metadata.is_span() {
                filter.allows_span(metadata)
            } else {
                filter.allows(metadata)
            };
            by_itself || filter.has_span_directives() && in_scope(filter) >= *metadata.level()
        };
        if passes(&0) {
            Wants::SEEN.or(Wants((1..6).filter(passes).map(|place| 1 << place).sum()))
        } else {
            Wants::default()
        }
    }
}
