//! Finds a request's handler when a global filter hides the handler's span, as an `EnvFilter` does
//! when `RUST_LOG` is not set.
//!
//! Such a span is never made, but the layers outside the filter are still asked about it. Nothing
//! tells how hidden spans nest, so the first one in a request stands for its handler, until a record
//! that the filter lets through takes its place.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tracing::{Level, Metadata};

use super::{internals, lookup};
use crate::layer::records::context::RecordContext;
use crate::layer::state::layer_state::LayerState;
use crate::layer::state::open_span::Depth;
use crate::layer::state::request_history::Handler;
use crate::layer::state::{entered, handler, thread_cache};
use crate::router::route_match::RouteMatch;
use crate::sys::diagnostics::WarnOnce;

/// Returns whether the subscriber must be asked about this callsite each time, though it says no.
pub(super) fn watch(layer: &Arc<LayerState>, metadata: &'static Metadata<'static>) -> bool {
    let is_hidden =
        metadata.is_span() && *metadata.level() <= Level::INFO && is_hidden(layer, metadata);
    let (mut hidden, address) = (layer.hidden_spans.lock(), std::ptr::from_ref(metadata).addr());
    if is_hidden {
        hidden.insert(address, metadata);
        layer.has_hidden_spans.store(true, Relaxed);
    } else {
        hidden.remove(&address);
    }
    is_hidden
}

/// Whether a filter hides it after the layer has been asked. Warns of one that does so before.
fn is_hidden(layer: &Arc<LayerState>, metadata: &Metadata<'_>) -> bool {
    static UNSEEN: WarnOnce = WarnOnce::new();
    let matched = RouteMatch::new(&layer.router.routing(), metadata);
    let may_handle = matched.is_followed() && !matched.is_middleware;
    let Some(dispatch) = may_handle.then(|| lookup::dispatch_of(layer)).flatten() else {
        return false;
    };
    let (is_enabled, asked) = internals::ask(&dispatch, metadata);
    let is_asked = asked.contains(&layer.number);
    let current = entered::current(layer.number, || None).and_then(|id| layer.spans.get().get(&id));
    let is_at_top = current.is_some_and(|span| {
        span.depth != Depth::Inner && span.request.as_ref().is_some_and(|it| it.is_served())
    });
    if !is_enabled && !is_asked && is_at_top && matched.has_own_route {
        UNSEEN.warn(format_args!(
            "a filter on the subscriber hides the spans of `{}`, so the failures of its handlers may \
             go to the fallback; add `SentryLayer` after that filter, or filter the console layer alone",
            metadata.target()
        ));
    }
    !is_enabled && is_asked
}

/// For each question that the layer is asked about a record.
#[inline]
pub(crate) fn note(layer: &Arc<LayerState>, metadata: &Metadata<'_>) {
    if layer.has_hidden_spans.load(Relaxed) && metadata.is_span() && !internals::is_asking() {
        note_span(layer, std::ptr::from_ref(metadata).addr());
    }
}

#[inline(never)]
fn note_span(layer: &Arc<LayerState>, address: usize) {
    let Some(id) = entered::current(layer.number, || None) else { return };
    thread_cache::with(layer, |cache| {
        let Some(span) = cache.recent.get(&layer.spans, &id) else { return };
        if handler::is_lacking(span)
            && let Some(metadata) = { layer.hidden_spans.lock().get(&address).copied() }
        {
            let context = RecordContext::new(layer, &cache.view, Some(span));
            let home = cache.plans.get(context.routing, metadata).matched.home;
            let route = context.route(context.route_override(None), || None, || home);
            let route = route.filter(|&route| context.routing.client(route).is_some());
            if let Some(route) = route.map(|route| Some(context.route_ref(route))) {
                handler::note_hidden(span, Handler { route, metadata, segment: None });
            }
        }
    });
}
