//! Reports a crash in the span that the crashing thread was in.

use std::sync::Arc;

use tracing::span::Id;

use super::pending::{self, Failure};
use crate::layer::records::context::RecordContext;
use crate::layer::state::layer_state::LayerState;
use crate::layer::state::thread_cache;
use crate::protocol::Health;
use crate::router::crashes;
use crate::router::owner::PanicFile;
use crate::sys::signals::crash::Crash;

/// Of a router's `layers`, the one that has the thread's innermost span reports it.
pub(crate) fn capture(layers: &[Arc<LayerState>], crash: &Crash) {
    let in_span = crash.spans.iter().filter(|(_, id)| *id != 0).find_map(|&(number, id)| {
        let layer = layers.iter().find(|layer| layer.number == number)?;
        Some((layer, Some(layer.spans.get().get(&Id::from_u64(id))?)))
    });
    let Some((layer, span)) = in_span.or_else(|| Some((layers.last()?, None))) else { return };
    thread_cache::with(layer, |cache| {
        span.as_ref().inspect(|span| span.fail());
        let ((error, stack), file) = (crashes::error_of(crash), PanicFile::default());
        let failure = Failure {
            error,
            stack,
            file,
            health: Health::Crashed,
            is_sent_as_error: false,
            #[cfg(feature = "sentry-bridge")]
            hub: None,
        };
        pending::submit(RecordContext::new(layer, &cache.view, span.as_ref()), failure);
    });
}
