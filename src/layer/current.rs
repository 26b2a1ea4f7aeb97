//! Finds our layers and their current span through `tracing`'s dispatcher. There is no global client.

use std::cell::RefCell;
use std::sync::Arc;

use tracing::span::Id;
use tracing_subscriber::registry::{LookupSpan, Registry};

use super::place::Place;
use super::{Core, local};
use crate::sys::thread::is_muted;

/// Asking a subscriber for this type makes each of our layers in it report itself.
pub(super) struct RollCall;

thread_local! {
    /// Empty between roll calls, so it needs no destructor and works while others are running.
    static PRESENT: RefCell<std::mem::ManuallyDrop<Vec<Arc<Core>>>> =
        const { RefCell::new(std::mem::ManuallyDrop::new(Vec::new())) };
}

pub(super) fn answer_roll_call(core: &Arc<Core>) {
    PRESENT.with_borrow_mut(|present| present.push(core.clone()));
}

/// Calls `work` for each of our layers in the current subscriber, and returns the first answer.
/// Inside a hook there is none, so that a hook cannot feed itself.
pub(crate) fn at_each_layer<T>(mut work: impl FnMut(Place<'_>) -> Option<T>) -> Option<T> {
    if is_muted() {
        return None;
    }
    let layers = tracing::dispatcher::get_default(|dispatch| {
        dispatch.downcast_ref::<RollCall>();
        let current = dispatch.current_span().id().cloned();
        let with_span = |core: Arc<Core>| {
            // A filter around the layer may have hidden the current span from it.
            let above =
                |id: &Id| Some(dispatch.downcast_ref::<Registry>()?.span(id)?.parent()?.id());
            let node = std::iter::successors(current.clone(), above)
                .find_map(|id| core.spans.get().get(&id));
            (core, node)
        };
        let present = PRESENT.with_borrow_mut(|present| std::mem::take(&mut **present));
        present.into_iter().map(with_span).collect::<Vec<_>>()
    });
    let mut first = None;
    for (core, node) in &layers {
        local::with(core, |local| {
            let answer =
                work(Place { router: &core.router, routing: &local.view.0, node: node.as_ref() });
            first = first.take().or(answer);
        });
    }
    first
}
