//! Tells `tracing` which callsites to enable, as a per-layer filter.
//!
//! The filter only votes on callsites and never refuses a single record; the callbacks decide for
//! themselves. A refusal would be noted in a per-thread bitmap, which goes stale when the record is
//! not dispatched (after `log_enabled!`) or when a macro's argument logs.

use std::cell::Cell;
use std::sync::{Arc, Weak};

use tracing::level_filters::LevelFilter;
use tracing::subscriber::Interest;
use tracing::{Dispatch, Event, Metadata, Subscriber, span};
use tracing_subscriber::filter::Filtered;
use tracing_subscriber::layer::{Context, Filter, Identity, Layer};
use tracing_subscriber::registry::{LookupSpan, Registry};

use super::site::roles_of;
use crate::router::shared::Shared;

thread_local! {
    static HAS_FILTERED: Cell<bool> = const { Cell::new(false) };
}

/// Notes that the subscriber's filters are being asked about a record.
#[inline]
pub(super) fn note_filter_pass() {
    HAS_FILTERED.set(true);
}

/// Runs a callback, and tells whether user code in it logged. That overwrites what later layers'
/// filters said of the outer record, and `fmt` panics when it is given a span that it refused.
#[inline]
pub(super) fn disturbs_filters(callback: impl FnOnce()) -> bool {
    let is_disturbed_further_out = HAS_FILTERED.replace(false);
    callback();
    HAS_FILTERED.replace(is_disturbed_further_out)
}

/// Has the filters give their answers for this record once more.
#[cold]
pub(super) fn filter_again(metadata: &Metadata<'_>) {
    tracing::dispatcher::get_default(|dispatch| dispatch.enabled(metadata));
}

pub(super) struct Voter {
    /// `None` on a subscriber that has no per-layer filters, whose own filter then decides.
    filtered: Option<Filtered<Identity, Vote, Registry>>,
    _anchor: Dispatch,
}

impl Voter {
    pub(super) fn new(router: &Arc<Shared>) -> Self {
        let _anchor = Dispatch::new(LevelAnchor(Arc::downgrade(router)));
        Self { filtered: Some(Filtered::new(Identity::new(), Vote(router.clone()))), _anchor }
    }

    /// Makes the registry count the votes of per-layer filters.
    pub(super) fn join<S: for<'a> LookupSpan<'a>>(&mut self, subscriber: &mut S) {
        // This one panics when it is asked, and only its name gives it away.
        if std::any::type_name::<S>().contains("tracing_subscriber::fmt::Subscriber") {
            self.filtered = None;
        } else {
            subscriber.register_filter();
        }
    }

    pub(super) fn as_layer(&self) -> Option<&impl Layer<Registry>> {
        self.filtered.as_ref()
    }
}

struct Vote(Arc<Shared>);

impl Filter<Registry> for Vote {
    fn enabled(&self, _: &Metadata<'_>, _: &Context<'_, Registry>) -> bool {
        true
    }

    fn callsite_enabled(&self, metadata: &'static Metadata<'static>) -> Interest {
        let placement = self.0.routing().place(metadata, roles_of(metadata), self.0.has_pins());
        // `always` would skip other filters' `enabled`, and leave them with their stale bits.
        if placement.is_possible { Interest::sometimes() } else { Interest::never() }
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(self.0.routing().max_level())
    }
}

/// A subscriber that is never used and only holds the global level at ours. Layers joined with
/// `and_then` on the registry report the last one's level alone, which would silence this one.
struct LevelAnchor(Weak<Shared>);

impl Subscriber for LevelAnchor {
    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(self.0.upgrade().map_or(LevelFilter::OFF, |router| router.routing().max_level()))
    }

    fn enabled(&self, _: &Metadata<'_>) -> bool {
        false
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}

    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}

    fn event(&self, _: &Event<'_>) {}

    fn enter(&self, _: &span::Id) {}

    fn exit(&self, _: &span::Id) {}
}
