//! What a layer's callbacks work on, and which subscriber the layer is part of.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use tracing::span::Id;
use tracing::subscriber::NoSubscriber;
use tracing::{Dispatch, Metadata};
use tracing_subscriber::registry::Registry;

use super::otel_ids::BoundSubscriber;
use super::span_table::OpenSpans;
use crate::router::state::RouterState;
use crate::sys::diagnostics::WarnOnce;
use crate::sys::fork::{Inherited, PerProcess};

static LAYERS: Inherited<Vec<Weak<LayerState>>> = Inherited::new(Vec::new());
static ALIVE: AtomicUsize = AtomicUsize::new(0);

/// Span ids belong to one subscriber, so each layer has its own.
pub(crate) struct LayerState {
    pub(crate) router: Arc<RouterState>,
    /// Tells this layer's spans from another's.
    pub(crate) number: u32,
    /// A forked child starts with none: the spans that were open are the parent's to send.
    pub(crate) spans: PerProcess<OpenSpans>,
    /// The subscriber and its [`address_of`], once they are known.
    pub(crate) subscriber: Arc<BoundSubscriber>,
    /// The routes whose records a filter was found to hide.
    pub(crate) warned_routes: Inherited<HashSet<String>>,
    pub(crate) wrapper_warning: WarnOnce,
    /// The callsites of the spans that a global filter hides, by address.
    pub(crate) hidden_spans: Inherited<HashMap<usize, &'static Metadata<'static>>>,
    pub(crate) has_hidden_spans: AtomicBool,
}

impl LayerState {
    pub(crate) fn new(router: Arc<RouterState>) -> Arc<Self> {
        static MADE: AtomicU32 = AtomicU32::new(0);
        let (spans, subscriber, warned_routes, wrapper_warning) = Default::default();
        let (hidden_spans, has_hidden_spans) = Default::default();
        let number = MADE.fetch_add(1, Ordering::Relaxed);
        let layer = Arc::new(Self {
            router,
            number,
            spans,
            subscriber,
            warned_routes,
            wrapper_warning,
            hidden_spans,
            has_hidden_spans,
        });
        ALIVE.fetch_add(1, Ordering::Relaxed);
        let mut layers = LAYERS.lock();
        layers.retain(|layer| layer.strong_count() > 0);
        layers.push(Arc::downgrade(&layer));
        layer
    }

    pub(crate) fn all() -> Vec<Arc<Self>> {
        LAYERS.lock().iter().filter_map(Weak::upgrade).collect()
    }

    pub(crate) fn is_the_only_one(&self) -> bool {
        ALIVE.load(Ordering::Relaxed) == 1
    }

    pub(crate) fn bind(&self, dispatch: &Dispatch) {
        self.subscriber.get_or_init(|| (dispatch.downgrade(), address_of(dispatch)));
    }

    /// For a callback. `Option` and `Vec` do not tell a layer when it is installed.
    #[inline]
    pub(crate) fn bind_to_current(&self) {
        if self.subscriber.get().is_none() {
            self.bind_if(|it| !it.is::<NoSubscriber>());
        }
    }

    /// For a span that has just been entered. A subscriber that is only this thread's default cannot be
    /// asked for in the other callbacks, and the span may have come from another one.
    #[inline]
    pub(crate) fn bind_if_current(&self, id: &Id) {
        if self.subscriber.get().is_none() {
            self.bind_if(|it| {
                let (current, span) = (it.current_span(), self.spans.get().get(id));
                current.id() == Some(id) && current.metadata() == span.map(|span| span.metadata)
            });
        }
    }

    #[cold]
    fn bind_if(&self, is_ours: impl Fn(&Dispatch) -> bool) {
        tracing::dispatcher::get_default(|it| is_ours(it).then(|| self.bind(it)));
    }

    pub(crate) fn subscriber_address(&self) -> Option<usize> {
        self.subscriber.get()?.1
    }
}

impl Drop for LayerState {
    fn drop(&mut self) {
        ALIVE.fetch_sub(1, Ordering::Relaxed);
    }
}

/// Tells subscribers apart, which `Dispatch` has no way to do.
pub(crate) fn address_of(dispatch: &Dispatch) -> Option<usize> {
    let registry = dispatch.downcast_ref::<Registry>().map(|it| std::ptr::from_ref(it).addr());
    registry.or_else(|| Some(Arc::as_ptr(dispatch.downcast_ref::<Arc<LayerState>>()?).addr()))
}
