//! All that we rely on in `tracing-subscriber` beyond its documentation. The tests in
//! `tests/routing/other_layers.rs` and `tests/services/wrapped_layer.rs` fail if any of it changes.
//!
//! - A layer counts as having a per-layer filter if a downcast reaches a `Filtered`. So we lend one.
//! - Only a `Registry`, with or without layers, can register a filter without a panic.
//! - A filter's refusal is kept in a per-thread bitmap, which goes stale when the record is not
//!   dispatched (after `log_enabled!`) or when a macro's argument logs. So our filter only votes on
//!   callsites and never refuses a single record, and the callbacks decide for themselves.

use std::any::type_name;
use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use tracing::level_filters::LevelFilter;
use tracing::subscriber::Interest;
use tracing::{Dispatch, Metadata};
use tracing_subscriber::filter::Filtered;
use tracing_subscriber::layer::{Context, Filter, Identity, Layer, Layered};
use tracing_subscriber::registry::{LookupSpan, Registry};

use crate::layer::state::layer_state::LayerState;
use crate::router::route_match::RouteMatch;
use crate::router::state::RouterState;
use crate::sys::mutex::holds_lock;

thread_local! {
    static HAS_FILTERED: Cell<bool> = const { Cell::new(false) };
    static IS_ASKING: Cell<bool> = const { Cell::new(false) };
    /// The numbers of our layers that the question has reached.
    static ASKED: RefCell<Vec<u32>> = const { RefCell::new(Vec::new()) };
}

/// Notes that the subscriber's filters are being asked about a record.
#[inline]
pub(crate) fn note_filter_pass(layer: u32) {
    HAS_FILTERED.set(true);
    if IS_ASKING.get() {
        let _ = ASKED.try_with(|asked| asked.try_borrow_mut().map(|mut asked| asked.push(layer)));
    }
}

/// Whether the present question is one of [`ask`], and so about no real record.
pub(crate) fn is_asking() -> bool {
    IS_ASKING.get()
}

/// Whether the subscriber would enable a record, and which of our layers it asked about that.
pub(crate) fn ask(dispatch: &Dispatch, metadata: &Metadata<'_>) -> (bool, Vec<u32>) {
    let was_asking = IS_ASKING.replace(true);
    let is_enabled = dispatch.enabled(metadata);
    IS_ASKING.set(was_asking);
    (is_enabled, ASKED.try_with(RefCell::take).unwrap_or_default())
}

/// Runs a callback, and tells whether user code in it logged. That overwrites what later layers'
/// filters said of the outer record, and `fmt` panics when it is given a span that it refused.
#[inline]
pub(crate) fn disturbs_filters(callback: impl FnOnce()) -> bool {
    let is_disturbed_further_out = HAS_FILTERED.replace(false);
    callback();
    HAS_FILTERED.replace(is_disturbed_further_out)
}

/// Has the filters give their answers for this record once more.
#[cold]
pub(crate) fn filter_again(metadata: &Metadata<'_>) {
    tracing::dispatcher::get_default(|dispatch| dispatch.enabled(metadata));
}

pub(crate) struct CallsiteVote {
    filtered: Filtered<Identity, Vote, Registry>,
    /// Whether the subscriber counts the votes of per-layer filters.
    has_joined: bool,
    /// Whether it has found ours. Behind `reload::Layer` it takes our answers for a global filter's.
    is_known: AtomicBool,
}

impl CallsiteVote {
    pub(crate) fn new(layer: &Arc<LayerState>) -> Self {
        Self {
            filtered: Filtered::new(Identity::new(), Vote(layer.router.clone())),
            has_joined: false,
            is_known: AtomicBool::new(false),
        }
    }

    pub(crate) fn join<S: for<'a> LookupSpan<'a>>(&mut self, subscriber: &mut S) {
        // Any other subscriber may panic when it is asked, and only its name gives it away.
        self.has_joined = is_registry_with_layers(type_name::<S>());
        if self.has_joined {
            subscriber.register_filter();
        }
    }

    /// The filter, for the downcast by which a subscriber looks for one.
    pub(crate) fn to_be_found(&self) -> Option<&impl Layer<Registry>> {
        self.has_joined.then_some(&self.filtered)
    }

    pub(crate) fn note_found(&self) {
        if !self.is_known.load(Relaxed) {
            self.is_known.store(true, Relaxed);
        }
    }

    /// `None` if the layer has to take whatever the subscriber enables.
    pub(crate) fn in_force(&self) -> Option<&impl Layer<Registry>> {
        self.is_known.load(Relaxed).then_some(&self.filtered)
    }
}

/// Whether this type is `Registry`, or `Layered<_, S>` around such a type.
fn is_registry_with_layers(name: &str) -> bool {
    let layered = type_name::<Layered<Identity, Registry>>().split('<').next().unwrap_or_default();
    let arguments =
        name.strip_prefix(layered).and_then(|it| it.strip_prefix('<')?.strip_suffix('>'));
    let Some(arguments) = arguments else { return name == type_name::<Registry>() };
    let mut depth = 0;
    let last_comma = arguments.char_indices().rev().find(|&(at, c)| {
        depth += i32::from(c == '>' && !arguments[..at].ends_with('-')) - i32::from(c == '<');
        c == ',' && depth == 0
    });
    last_comma.is_some_and(|(at, _)| is_registry_with_layers(arguments[at + 1..].trim_start()))
}

struct Vote(Arc<RouterState>);

impl Filter<Registry> for Vote {
    fn enabled(&self, _: &Metadata<'_>, _: &Context<'_, Registry>) -> bool {
        true
    }

    fn callsite_enabled(&self, metadata: &'static Metadata<'static>) -> Interest {
        if holds_lock() {
            return Interest::sometimes();
        }
        let matched = RouteMatch::of_used(&self.0.routing(), metadata);
        // `always` would skip other filters' `enabled`, and leave them with their stale bits.
        if matched.is_followed() { Interest::sometimes() } else { Interest::never() }
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(self.0.routing().level_hint())
    }
}
