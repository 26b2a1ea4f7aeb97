//! Each thread's own view of a layer, so that a logging call shares no cache line with another
//! thread's: the routing, the callsites seen, the spans used last, and a buffer for fields.
//!
//! A callback takes the cache out of its place and puts it back. That is a few instructions, where
//! borrowing it from a list with a destructor would add a tenth to an unsampled request.

use std::cell::{Cell, RefCell};
use std::mem::ManuallyDrop;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Weak};

use tracing::span::Id;

use super::callsite::CallsitePlans;
use super::layer_state::LayerState;
use super::open_span::OpenSpan;
use super::route_ref::RoutingView;
use super::span_table::RecentSpans;
use crate::context::Fields;
use crate::sys::diagnostics::WarnOnce;
use crate::sys::fork::epoch;

/// How deep logging from inside `Debug` impls is followed. One may log itself without end.
const MAX_NESTING: u8 = 3;

thread_local! {
    /// The cache that was used last, unless it is in use. [`Others`] frees it.
    static LAST: Cell<ManuallyDrop<Option<Box<ThreadCache>>>> =
        const { Cell::new(ManuallyDrop::new(None)) };
    static OTHERS: Others = const { Others(RefCell::new(Vec::new())) };
    /// How many callbacks are running on this thread.
    static DEPTH: Cell<u8> = const { Cell::new(0) };
}

/// The caches of the thread's other layers.
#[allow(clippy::vec_box, reason = "they move in and out of `LAST`")]
struct Others(RefCell<Vec<Box<ThreadCache>>>);

impl Drop for Others {
    fn drop(&mut self) {
        drop(take());
    }
}

pub(crate) struct ThreadCache {
    layer: Weak<LayerState>,
    /// The layer's number and the process's epoch, which tell whose spans it has.
    owner: (u32, u32),
    /// The router's generation when this was made.
    generation: u64,
    /// Whether it serves one callback only, as the thread's own is in use or destroyed.
    is_passing: bool,
    pub(crate) view: Arc<RoutingView>,
    pub(crate) plans: CallsitePlans,
    pub(crate) recent: RecentSpans,
    pub(crate) scratch: Fields,
}

impl ThreadCache {
    fn new(layer: &Arc<LayerState>, is_passing: bool) -> Box<Self> {
        // The generation is read first: a reload in between then only costs another refresh.
        let (generation, owner) = (layer.router.generation(), (layer.number, epoch()));
        let view = Arc::new(RoutingView(layer.router.routing()));
        let (layer, (plans, recent, scratch)) = (Arc::downgrade(layer), Default::default());
        Box::new(Self { layer, owner, generation, is_passing, view, plans, recent, scratch })
    }

    #[inline(always)]
    fn has_spans_of(&self, layer: &LayerState) -> bool {
        self.owner == (layer.number, epoch())
    }

    #[inline(always)]
    fn serves(&self, layer: &LayerState) -> bool {
        self.has_spans_of(layer) && self.generation == layer.router.generation()
    }
}

#[inline(always)]
fn take() -> Option<Box<ThreadCache>> {
    ManuallyDrop::into_inner(LAST.try_with(|last| last.take()).ok()?)
}

/// Only the outermost callback puts one back, so the place is empty.
#[inline(always)]
fn put_back(cache: Box<ThreadCache>) {
    let _ = LAST.try_with(|last| last.set(ManuallyDrop::new(Some(cache))));
}

#[inline(always)]
fn change_depth(change: i8) {
    let _ = DEPTH.try_with(|depth| depth.set(depth.get().wrapping_add_signed(change)));
}

/// Finds or makes the cache of `layer`, when the `last` one is not it.
#[cold]
fn switch(layer: &Arc<LayerState>, last: Option<Box<ThreadCache>>) -> Option<Box<ThreadCache>> {
    let nesting = DEPTH.get() - 1;
    let own = |others: &Others| {
        let mut others = others.0.borrow_mut();
        others.extend(last);
        if let Some(index) = others.iter().position(|cache| cache.serves(layer)) {
            return others.swap_remove(index);
        }
        // A forked child has lost the thread that answers signals.
        #[cfg(unix)]
        crate::sys::signals::watcher::restart();
        others.retain(|cache| cache.layer.strong_count() > 0 && cache.owner.0 != layer.number);
        ThreadCache::new(layer, false)
    };
    let mut found = None;
    guarded(|| {
        let own = (nesting == 0).then(|| OTHERS.try_with(own).ok()).flatten();
        found = own.or_else(|| (nesting <= MAX_NESTING).then(|| ThreadCache::new(layer, true)));
    });
    found
}

/// Runs `work` on this thread's view, or on a passing one if that is in use or destroyed.
#[inline(always)]
pub(crate) fn with(layer: &Arc<LayerState>, work: impl FnOnce(&mut ThreadCache)) {
    change_depth(1);
    let cache = match take() {
        Some(last) if last.serves(layer) => Some(last),
        last => switch(layer, last),
    };
    if let Some(mut cache) = cache {
        guarded(|| work(&mut cache));
        if cache.is_passing { discard(cache) } else { put_back(cache) }
    }
    change_depth(-1);
}

#[cold]
#[inline(never)]
fn discard(cache: Box<ThreadCache>) {
    guarded(|| drop(cache));
}

/// A fault of ours must not become the host's.
#[inline(always)]
pub(crate) fn guarded(work: impl FnOnce()) {
    #[cold]
    fn warn(_: Box<dyn std::any::Any + Send>) {
        static FAULT: WarnOnce = WarnOnce::new();
        FAULT.warn("a record was lost to a panic inside the layer; please report this");
    }
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(warn);
}

/// Whether this thread is inside one of our callbacks, where a panic is caught and harmless.
pub(crate) fn is_in_callback() -> bool {
    DEPTH.get() > 0
}

/// Runs `work` on the spans that this thread used last, if they are at hand. Returns whether it did.
#[inline(always)]
pub(crate) fn with_recent(layer: &LayerState, work: impl FnOnce(&mut RecentSpans)) -> bool {
    let Some(mut cache) = take() else { return false };
    let serves = cache.has_spans_of(layer);
    if serves {
        change_depth(1);
        guarded(|| work(&mut cache.recent));
        change_depth(-1);
    }
    put_back(cache);
    serves
}

/// Shows an open span to `work`.
#[inline(always)]
pub(crate) fn with_span(layer: &LayerState, id: &Id, work: impl Fn(&OpenSpan)) {
    if !with_recent(layer, |recent| _ = recent.get(&layer.spans, id).map(|span| work(span))) {
        with_span_from_table(layer, id, &work);
    }
}

#[cold]
fn with_span_from_table(layer: &LayerState, id: &Id, work: &dyn Fn(&OpenSpan)) {
    layer.spans.get().get(id).inspect(|span| work(span));
}
