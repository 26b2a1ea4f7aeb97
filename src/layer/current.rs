//! Finds our layers and their current span through `tracing`'s dispatcher. There is no global client.
//!
//! A downcast finds only the outermost layer, and none behind `reload::Layer`. So each layer also
//! learns which subscriber it belongs to, and is then found in a list of all that are alive.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};

use tracing::dispatcher::WeakDispatch;
use tracing::metadata::Kind;
use tracing::span::Id;
use tracing::subscriber::NoSubscriber;
use tracing::{Dispatch, Level};
use tracing_subscriber::registry::{LookupSpan, Registry};

use super::place::Place;
use super::{Core, SentryLayer, entered, interest, local};
use crate::router::explain::probe;
use crate::router::routing::TOWER;
use crate::sys::fork::Inherited;
use crate::sys::thread::is_muted;

static LAYERS: Inherited<Vec<Weak<Core>>> = Inherited::new(Vec::new());
static ALIVE: AtomicUsize = AtomicUsize::new(0);

/// The subscriber that a layer is part of, once that is known.
pub(super) struct Binding(OnceLock<(WeakDispatch, Option<usize>)>);

impl Binding {
    pub(super) fn new() -> Self {
        ALIVE.fetch_add(1, Relaxed);
        Self(OnceLock::new())
    }

    pub(super) fn bind(&self, dispatch: &Dispatch) {
        self.0.get_or_init(|| (dispatch.downgrade(), address_of(dispatch)));
    }

    /// For a callback. `Option` and `Vec` do not tell a layer when it is installed.
    #[inline]
    pub(super) fn bind_to_current(&self) {
        if self.0.get().is_none() {
            let bind = |it: &Dispatch| (!it.is::<NoSubscriber>()).then(|| self.bind(it));
            tracing::dispatcher::get_default(bind);
        }
    }

    fn address(&self) -> Option<usize> {
        self.0.get()?.1
    }
}

impl Drop for Binding {
    fn drop(&mut self) {
        ALIVE.fetch_sub(1, Relaxed);
    }
}

/// Tells subscribers apart, which `Dispatch` has no way to do.
fn address_of(dispatch: &Dispatch) -> Option<usize> {
    let registry = dispatch.downcast_ref::<Registry>().map(|it| std::ptr::from_ref(it).addr());
    registry.or_else(|| Some(Arc::as_ptr(&dispatch.downcast_ref::<SentryLayer>()?.core).addr()))
}

pub(super) fn register(core: &Arc<Core>) {
    let mut layers = LAYERS.lock();
    layers.retain(|layer| layer.strong_count() > 0);
    layers.push(Arc::downgrade(core));
}

/// The subscriber that `core`'s layer is part of, if that can be told.
pub(super) fn dispatch_of(core: &Arc<Core>) -> Option<Dispatch> {
    if let Some((dispatch, _)) = core.binding.0.get() {
        return dispatch.upgrade();
    }
    let (current, mut is_in_it) = (tracing::dispatcher::get_default(Dispatch::clone), false);
    for_each_layer(&current, |layer| is_in_it |= Arc::ptr_eq(layer, core));
    is_in_it.then_some(current)
}

pub(super) fn for_each_layer(dispatch: &Dispatch, mut visit: impl FnMut(&Arc<Core>)) {
    if let Some(outermost) = dispatch.downcast_ref::<SentryLayer>() {
        outermost.core.binding.bind(dispatch);
        if ALIVE.load(Relaxed) == 1 {
            return visit(&outermost.core);
        }
    }
    let layers: Vec<_> = LAYERS.lock().iter().filter_map(Weak::upgrade).collect();
    let asked = match layers.iter().any(|layer| layer.binding.address().is_none()) {
        true => interest::ask(dispatch, &probe(TOWER, Level::ERROR, Kind::HINT)).1,
        false => Vec::new(),
    };
    let address = address_of(dispatch);
    for layer in &layers {
        if asked.contains(&layer.number) || address.is_some() && layer.binding.address() == address
        {
            layer.binding.bind(dispatch);
            visit(layer);
        }
    }
}

/// Calls `work` for each of our layers in the current subscriber, and returns the first answer.
/// Inside a hook there is none, so that a hook cannot feed itself.
pub(crate) fn at_each_layer<T>(mut work: impl FnMut(Place<'_>) -> Option<T>) -> Option<T> {
    if is_muted() {
        return None;
    }
    // A copy, as what user code logs inside `get_default` would be lost.
    let (dispatch, mut first) = (tracing::dispatcher::get_default(Dispatch::clone), None);
    for_each_layer(&dispatch, |core| {
        let current = entered::current(core.number, || dispatch.current_span().id().cloned());
        // A span that the layer has no use for has no state.
        let above = |id: &Id| Some(dispatch.downcast_ref::<Registry>()?.span(id)?.parent()?.id());
        let node = std::iter::successors(current, above).find_map(|id| core.spans.get().get(&id));
        local::with(core, |local| {
            let place = Place { router: &core.router, routing: &local.view.0, node: node.as_ref() };
            let answer = work(place);
            first = first.take().or(answer);
        });
    });
    first
}
