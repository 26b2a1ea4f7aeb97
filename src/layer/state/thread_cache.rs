//! Each thread's own view of a layer, so that a logging call shares no cache line with another
//! thread's: the routing, the callsites seen, the spans used last, and a buffer for fields.

use std::cell::{Cell, RefCell};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Weak};

use tracing::Metadata;
use tracing::span::Id;

use super::callsite::CallsitePlan;
use super::layer_state::LayerState;
use super::open_span::{OpenSpan, SpanData};
use super::route_ref::RoutingView;
use super::span_table::RecentSpans;
use crate::context::Fields;
use crate::router::routing::Routing;
use crate::sys::diagnostics::WarnOnce;
use crate::sys::fork::epoch;
use crate::sys::id_map::ByNumber;

/// How deep logging from inside `Debug` impls is followed. One may log itself without end.
const MAX_NESTING: u8 = 3;
const RECENT_PLANS: usize = 128;

thread_local! {
    static LOCALS: RefCell<Vec<ThreadCache>> = const { RefCell::new(Vec::new()) };
    static NESTING: Cell<u8> = const { Cell::new(0) };
}

pub(crate) struct ThreadCache {
    layer: Weak<LayerState>,
    /// The router's generation and the process's epoch when this was made.
    made_in: (u64, u32),
    pub(crate) view: Arc<RoutingView>,
    pub(crate) plans: CallsitePlans,
    pub(crate) recent: RecentSpans,
    pub(crate) scratch: Fields,
}

pub(crate) struct CallsitePlans {
    plans: Vec<CallsitePlan>,
    /// Each plan's place in `plans`, by the address of its callsite's metadata.
    places: ByNumber<usize>,
    /// The entries of `places` that were used last. Most records find theirs here, without hashing.
    recent: Box<[(usize, usize)]>,
}

impl Default for CallsitePlans {
    fn default() -> Self {
        // The thread may have little stack.
        let recent = vec![(0, 0); RECENT_PLANS].into();
        Self { plans: Vec::new(), places: ByNumber::default(), recent }
    }
}

impl CallsitePlans {
    #[inline(always)]
    pub(crate) fn get(
        &mut self,
        routing: &Routing,
        metadata: &'static Metadata<'static>,
    ) -> &CallsitePlan {
        let address = std::ptr::from_ref(metadata).addr();
        let slot =
            ((address as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as usize % RECENT_PLANS;
        if self.recent[slot].0 != address {
            self.recent[slot] = (address, self.find(routing, metadata));
        }
        &self.plans[self.recent[slot].1]
    }

    #[inline(never)]
    fn find(&mut self, routing: &Routing, metadata: &'static Metadata<'static>) -> usize {
        *self.places.entry(std::ptr::from_ref(metadata).addr() as u64).or_insert_with(|| {
            self.plans.push(CallsitePlan::new(routing, metadata));
            self.plans.len() - 1
        })
    }
}

impl ThreadCache {
    fn new(layer: &Arc<LayerState>) -> Self {
        // The generation is read first: a reload in between then only costs another refresh.
        let made_in = (layer.router.generation(), epoch());
        let view = Arc::new(RoutingView(layer.router.routing()));
        let (plans, recent, scratch) = Default::default();
        Self { layer: Arc::downgrade(layer), made_in, view, plans, recent, scratch }
    }
}

#[inline(always)]
fn position(locals: &[ThreadCache], layer: &Arc<LayerState>) -> Option<usize> {
    let now = (layer.router.generation(), epoch());
    let is_it =
        |cache: &ThreadCache| cache.layer.as_ptr() == Arc::as_ptr(layer) && cache.made_in == now;
    // Nearly every program has one layer.
    if locals.first().is_some_and(is_it) { Some(0) } else { locals.iter().position(is_it) }
}

#[cold]
fn refresh(locals: &mut Vec<ThreadCache>, layer: &Arc<LayerState>) -> usize {
    // A forked child has lost the thread that answers signals.
    #[cfg(unix)]
    crate::sys::signals::watcher::restart();
    locals.retain(|cache| {
        cache.layer.strong_count() > 0 && cache.layer.as_ptr() != Arc::as_ptr(layer)
    });
    locals.push(ThreadCache::new(layer));
    locals.len() - 1
}

/// Runs `work` on this thread's view, or on a passing one if that is in use or destroyed.
#[inline]
pub(crate) fn with(layer: &Arc<LayerState>, work: impl FnOnce(&mut ThreadCache)) {
    guarded(|| {
        let mut work = Some(work);
        let _ = LOCALS.try_with(|locals| {
            if let Ok(mut locals) = locals.try_borrow_mut()
                && let Some(work) = work.take()
            {
                let index = position(&locals, layer).unwrap_or_else(|| refresh(&mut locals, layer));
                work(&mut locals[index]);
            }
        });
        if let Some(work) = work {
            nested(layer, Box::new(work));
        }
    });
}

#[cold]
fn nested(layer: &Arc<LayerState>, work: Box<dyn FnOnce(&mut ThreadCache) + '_>) {
    let depth = NESTING.get();
    if depth < MAX_NESTING {
        NESTING.set(depth + 1);
        guarded(|| work(&mut ThreadCache::new(layer)));
        NESTING.set(depth);
    }
}

/// A fault of ours must not become the host's.
#[inline]
pub(crate) fn guarded(work: impl FnOnce()) {
    static FAULT: WarnOnce = WarnOnce::new();
    if catch_unwind(AssertUnwindSafe(work)).is_err() {
        FAULT.warn("a record was lost to a panic inside the layer; please report this");
    }
}

/// Whether this thread is inside one of our callbacks, where a panic is caught and harmless.
pub(crate) fn is_in_callback() -> bool {
    NESTING.get() > 0 || LOCALS.try_with(|locals| locals.try_borrow_mut().is_err()).unwrap_or(false)
}

#[inline(always)]
fn with_recent<T>(layer: &Arc<LayerState>, work: impl FnOnce(&mut RecentSpans) -> T) -> Option<T> {
    let on_own_view = |locals: &RefCell<Vec<ThreadCache>>| {
        let mut locals = locals.try_borrow_mut().ok()?;
        let index = position(&locals, layer)?;
        Some(work(&mut locals[index].recent))
    };
    LOCALS.try_with(on_own_view).ok()?
}

/// Shows an open span to `work`, which must not log.
#[inline]
pub(crate) fn with_span(layer: &Arc<LayerState>, id: &Id, work: impl Fn(&OpenSpan)) {
    let spans = layer.spans.get();
    if with_recent(layer, |recent| recent.get(spans, id).into_iter().for_each(|span| work(span)))
        .is_none()
    {
        spans.get(id).inspect(|span| work(span));
    }
}

#[inline]
pub(crate) fn retire(
    layer: &Arc<LayerState>,
    id: &Id,
    closed: Arc<OpenSpan>,
    data: Option<SpanData>,
) {
    with_recent(layer, |recent| recent.retire(id, closed, data));
}
