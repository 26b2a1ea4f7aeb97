//! What the layers do for their router when the process ends.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use super::panics;
use crate::layer::records::closed_span;
use crate::layer::state::layer_state::LayerState;
use crate::layer::state::open_span::OpenSpan;
use crate::router::projects::Layers;
use crate::router::state::RouterState;
#[cfg(has_crash_handler)]
use crate::sys::signals::crash;

/// Has panics, crashes and the router's shutdown come to its layers.
pub(crate) fn watch(router: &Arc<RouterState>) {
    panics::hook::install();
    #[cfg(has_crash_handler)]
    crash::read_spans_with(crate::layer::state::entered::innermost_first);
    router.set_layers(Arc::new(LayersOf(Arc::as_ptr(router).addr())));
}

/// The layers of the router at this address. The router's projects may outlive it, and must not
/// keep it alive.
struct LayersOf(usize);

impl LayersOf {
    fn all(&self) -> Vec<Arc<LayerState>> {
        let mut layers = LayerState::all();
        layers.retain(|layer| Arc::as_ptr(&layer.router).addr() == self.0);
        layers
    }
}

impl Layers for LayersOf {
    fn end_open_spans(&self, deadline: Instant) {
        for layer in self.all() {
            // A transaction is complete when its root closes, so children go first.
            let (mut open, mut depths) = (layer.spans.get().all(), HashMap::new());
            open.sort_by_cached_key(|span| Reverse(depth_of(span, &mut depths)));
            let in_time = open
                .iter()
                .enumerate()
                .take_while(|(index, _)| index % 1024 != 1023 || Instant::now() < deadline);
            in_time.for_each(|(_, span)| closed_span::abort(&layer, span));
        }
    }

    #[cfg(has_crash_handler)]
    fn capture_crash(&self, crash: &crash::Crash) {
        panics::crash::capture(&self.all(), crash);
    }
}

/// Remembers the depths above it, so that a long chain of spans is walked only once.
fn depth_of(span: &OpenSpan, depths: &mut HashMap<*const OpenSpan, usize>) -> usize {
    let addresses = || span.ancestors().map(std::ptr::from_ref);
    let unknown: Vec<_> = addresses().take_while(|it| !depths.contains_key(it)).collect();
    let above = addresses().nth(unknown.len()).map_or(0, |known| depths[&known]);
    let depth = above + unknown.len();
    depths.extend(unknown.into_iter().rev().zip(above + 1..));
    depth
}
