//! Hears of every callsite of the program, through a subscriber that is never used.

use std::sync::Weak;

use tracing::level_filters::LevelFilter;
use tracing::subscriber::Interest;
use tracing::{Event, Metadata, Subscriber, span};

use super::{hidden, hidden_handlers};
use crate::layer::state::layer_state::LayerState;
use crate::layer::state::{callers, thread_cache};
use crate::sys::mutex::holds_lock;

/// A subscriber that is never used. It hears of every callsite, even of those that a filter hides
/// from the layer. It also holds the global level at ours: layers joined with `and_then` on the
/// registry report the last one's level alone, which would silence this one.
pub(crate) struct CallsiteObserver(pub(crate) Weak<LayerState>);

impl Subscriber for CallsiteObserver {
    fn register_callsite(&self, metadata: &'static Metadata<'static>) -> Interest {
        let mut is_watched = false;
        if let Some(layer) = self.0.upgrade().filter(|_| !holds_lock()) {
            thread_cache::guarded(|| {
                callers::note_callsite(metadata);
                hidden::check_callsite(&layer, metadata);
                is_watched = hidden_handlers::watch(&layer, metadata);
            });
        }
        if is_watched { Interest::sometimes() } else { Interest::never() }
    }

    /// `tracing` asks this whenever a subscriber is installed or a filter has changed.
    fn max_level_hint(&self) -> Option<LevelFilter> {
        let Some(layer) = self.0.upgrade() else { return Some(LevelFilter::OFF) };
        let routing = layer.router.routing();
        thread_cache::guarded(|| hidden::check_routes(&layer, &routing));
        Some(routing.level_hint())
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
