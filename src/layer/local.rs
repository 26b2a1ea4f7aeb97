//! Each thread's own view of a layer, so that a logging call shares no cache line with another
//! thread's: the routing, the callsites seen, the spans used last, and a buffer for fields.

use std::cell::{Cell, RefCell};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Weak};

use tracing::Metadata;
use tracing::span::Id;

use super::Core;
use super::node::Node;
use super::open_spans::{ByNumber, RecentSpans};
use super::site::Site;
use crate::context::fields::Fields;
use crate::router::routing::Routing;
use crate::sys::diagnostics::WarnOnce;
use crate::sys::fork::epoch;

/// How deep logging from inside `Debug` impls is followed. One may log itself without end.
const MAX_NESTING: u8 = 3;

thread_local! {
    static LOCALS: RefCell<Vec<Local>> = const { RefCell::new(Vec::new()) };
    static NESTING: Cell<u8> = const { Cell::new(0) };
}

/// A routing, behind a reference count that one thread has mostly to itself.
#[repr(align(64))]
pub(super) struct View(pub(super) Arc<Routing>);

pub(super) struct Local {
    core: Weak<Core>,
    /// The router's generation and the process's epoch when this was made.
    made_in: (u64, u32),
    pub(super) view: Arc<View>,
    pub(super) sites: Sites,
    pub(super) recent: RecentSpans,
    pub(super) scratch: Fields,
}

#[derive(Default)]
pub(super) struct Sites(ByNumber<Site>);

impl Sites {
    #[inline]
    pub(super) fn get(
        &mut self,
        core: &Core,
        routing: &Routing,
        metadata: &'static Metadata<'static>,
    ) -> &Site {
        let key = std::ptr::from_ref(metadata).addr() as u64;
        self.0.entry(key).or_insert_with(|| Site::new(routing, metadata, core.router.has_pins()))
    }
}

impl Local {
    fn new(core: &Arc<Core>) -> Self {
        // The generation is read first: a reload in between then only costs another refresh.
        let made_in = (core.router.generation(), epoch());
        let view = Arc::new(View(core.router.routing()));
        let (sites, recent, scratch) = Default::default();
        Self { core: Arc::downgrade(core), made_in, view, sites, recent, scratch }
    }
}

#[inline]
fn position(locals: &[Local], core: &Arc<Core>) -> Option<usize> {
    let now = (core.router.generation(), epoch());
    locals.iter().position(|local| local.core.as_ptr() == Arc::as_ptr(core) && local.made_in == now)
}

#[cold]
fn refresh(locals: &mut Vec<Local>, core: &Arc<Core>) -> usize {
    locals
        .retain(|local| local.core.strong_count() > 0 && local.core.as_ptr() != Arc::as_ptr(core));
    locals.push(Local::new(core));
    locals.len() - 1
}

/// Runs `work` on this thread's view, or on a passing one if that is in use or destroyed.
#[inline]
pub(super) fn with(core: &Arc<Core>, work: impl FnOnce(&mut Local)) {
    guarded(|| {
        let mut work = Some(work);
        let _ = LOCALS.try_with(|locals| {
            if let Ok(mut locals) = locals.try_borrow_mut()
                && let Some(work) = work.take()
            {
                let index = position(&locals, core).unwrap_or_else(|| refresh(&mut locals, core));
                work(&mut locals[index]);
            }
        });
        if let Some(work) = work {
            nested(core, Box::new(work));
        }
    });
}

#[cold]
fn nested(core: &Arc<Core>, work: Box<dyn FnOnce(&mut Local) + '_>) {
    let depth = NESTING.get();
    if depth < MAX_NESTING {
        NESTING.set(depth + 1);
        guarded(|| work(&mut Local::new(core)));
        NESTING.set(depth);
    }
}

/// A fault of ours must not become the host's.
#[inline]
pub(super) fn guarded(work: impl FnOnce()) {
    static FAULT: WarnOnce = WarnOnce::new();
    if catch_unwind(AssertUnwindSafe(work)).is_err() {
        FAULT.warn("a record was lost to a panic inside the layer; please report this");
    }
}

/// Whether this thread is inside one of our callbacks, where a panic is caught and harmless.
pub(super) fn is_in_callback() -> bool {
    NESTING.get() > 0 || LOCALS.try_with(|locals| locals.try_borrow_mut().is_err()).unwrap_or(false)
}

#[inline]
fn with_recent<T>(core: &Arc<Core>, work: impl FnOnce(&mut RecentSpans) -> T) -> Option<T> {
    let on_own_view = |locals: &RefCell<Vec<Local>>| {
        let mut locals = locals.try_borrow_mut().ok()?;
        let index = position(&locals, core)?;
        Some(work(&mut locals[index].recent))
    };
    LOCALS.try_with(on_own_view).ok()?
}

/// Shows an open span to `work`, which must not log.
#[inline]
pub(super) fn with_node(core: &Arc<Core>, id: &Id, work: impl Fn(&Node)) {
    let spans = core.spans.get();
    if with_recent(core, |recent| recent.get(spans, id).into_iter().for_each(|node| work(node)))
        .is_none()
    {
        spans.get(id).inspect(|node| work(node));
    }
}

#[inline]
pub(super) fn retire(core: &Arc<Core>, id: &Id, closed: Arc<Node>, buffer: Option<Fields>) {
    with_recent(core, |recent| recent.retire(id, closed, buffer));
}
