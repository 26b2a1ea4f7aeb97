//! Finds our layers and their current span through `tracing`'s dispatcher. There is no global client.
//!
//! A downcast finds only the outermost layer, and none behind `reload::Layer`. So each layer also
//! learns which subscriber it belongs to, and is then found in a list of all that are alive.

use std::sync::Arc;

use tracing::metadata::Kind;
use tracing::span::Id;
use tracing::{Dispatch, Level};
use tracing_subscriber::registry::{LookupSpan, Registry};

use super::internals;
use crate::layer::records::context::RecordContext;
use crate::layer::state::layer_state::{LayerState, address_of};
use crate::layer::state::{entered, thread_cache};
use crate::router::explain::probe;
use crate::router::targets::TOWER;
use crate::sys::thread::is_muted;

/// The subscriber that `core`'s layer is part of, if that can be told.
pub(crate) fn dispatch_of(layer: &Arc<LayerState>) -> Option<Dispatch> {
    if let Some((dispatch, _)) = layer.subscriber.get() {
        return dispatch.upgrade();
    }
    let (current, mut is_in_it) = (tracing::dispatcher::get_default(Dispatch::clone), false);
    for_each_layer(&current, |candidate| is_in_it |= Arc::ptr_eq(candidate, layer));
    is_in_it.then_some(current)
}

pub(crate) fn for_each_layer(dispatch: &Dispatch, mut visit: impl FnMut(&Arc<LayerState>)) {
    if let Some(outermost) = dispatch.downcast_ref::<Arc<LayerState>>() {
        outermost.bind(dispatch);
        if outermost.is_the_only_one() {
            return visit(outermost);
        }
    }
    for_each_of_many(dispatch, &mut visit);
}

#[inline(never)]
fn for_each_of_many(dispatch: &Dispatch, visit: &mut dyn FnMut(&Arc<LayerState>)) {
    let layers = LayerState::all();
    let asked = match layers.iter().any(|candidate| candidate.subscriber_address().is_none()) {
        true => internals::ask(dispatch, &probe(TOWER, Level::ERROR, Kind::HINT)).1,
        false => Vec::new(),
    };
    let address = address_of(dispatch);
    for candidate in &layers {
        if asked.contains(&candidate.number)
            || address.is_some() && candidate.subscriber_address() == address
        {
            candidate.bind(dispatch);
            visit(candidate);
        }
    }
}

/// Calls `work` for each of our layers in the current subscriber, and returns the first answer.
/// Inside a hook there is none, so that a hook cannot feed itself.
pub(crate) fn at_each_layer<T>(mut work: impl FnMut(RecordContext<'_>) -> Option<T>) -> Option<T> {
    if is_muted() {
        return None;
    }
    // A copy, as what user code logs inside `get_default` would be lost.
    let (dispatch, mut first) = (tracing::dispatcher::get_default(Dispatch::clone), None);
    for_each_layer(&dispatch, |layer| {
        let current = entered::current(layer.number, || dispatch.current_span().id().cloned());
        // A span that the layer has no use for has no state.
        let above = |id: &Id| Some(dispatch.downcast_ref::<Registry>()?.span(id)?.parent()?.id());
        let span = std::iter::successors(current, above).find_map(|id| layer.spans.get().get(&id));
        thread_cache::with(layer, |cache| {
            let context = RecordContext::new(layer, &cache.view, span.as_ref());
            let answer = work(context);
            first = first.take().or(answer);
        });
    });
    first
}
