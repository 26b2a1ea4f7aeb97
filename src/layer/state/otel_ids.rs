//! The ids that a `tracing-opentelemetry` layer beside ours has given a span.
//!
//! Asking for them starts that layer's span, after which its parent can no longer be set. So they are
//! asked for when a span is left or closed, or when something that names it is sent, and not before.
//! That is also why the order of the layers does not matter.

use std::sync::OnceLock;

use tracing::dispatcher::WeakDispatch;

pub(crate) use self::ids::{OtelIds, during_event};

/// A layer's subscriber and that subscriber's address. It may become known after a span is made.
pub(crate) type BoundSubscriber = OnceLock<(WeakDispatch, Option<usize>)>;

#[cfg(feature = "opentelemetry")]
mod ids {
    use std::cell::Cell;
    use std::sync::{Arc, OnceLock};

    use opentelemetry::trace::TraceContextExt;
    use tracing::span::Id;

    use super::BoundSubscriber;
    use crate::protocol::{SpanId, TraceId};
    use crate::sys::thread::shielded;

    thread_local! {
        /// Set while the other layer may hold a span's lock on this thread.
        static IS_PAUSED: Cell<bool> = const { Cell::new(false) };
    }

    pub(crate) struct OtelIds {
        subscriber: Arc<BoundSubscriber>,
        ids: OnceLock<Option<(TraceId, SpanId)>>,
    }

    impl OtelIds {
        pub(crate) fn new(subscriber: &Arc<BoundSubscriber>) -> Self {
            Self { subscriber: subscriber.clone(), ids: OnceLock::new() }
        }

        #[inline]
        pub(crate) fn forget(&mut self) {
            self.ids.take();
        }

        /// `None` if there is no such layer, or its filter hides the span.
        pub(crate) fn get(&self, span: u64) -> Option<(TraceId, SpanId)> {
            if self.ids.get().is_none() && !IS_PAUSED.replace(true) {
                let _ = self.ids.set(shielded(|| self.ask(span)).flatten());
                IS_PAUSED.set(false);
            }
            *self.ids.get()?
        }

        fn ask(&self, span: u64) -> Option<(TraceId, SpanId)> {
            let subscriber = self.subscriber.get()?.0.upgrade()?;
            let context =
                tracing_opentelemetry::get_otel_context(&Id::from_u64(span), &subscriber)?;
            let span = context.span();
            let (trace_id, span_id) =
                (span.span_context().trace_id(), span.span_context().span_id());
            TraceId::from_bytes(trace_id.to_bytes()).zip(SpanId::from_bytes(span_id.to_bytes()))
        }
    }

    /// Runs `work` for an event. OpenTelemetry logs its own under the lock that asking would take.
    #[inline]
    pub(crate) fn during_event(target: &str, work: impl FnOnce()) {
        let pauses = target.starts_with("opentelemetry") && !IS_PAUSED.replace(true);
        work();
        if pauses {
            IS_PAUSED.set(false);
        }
    }
}

#[cfg(not(feature = "opentelemetry"))]
mod ids {
    use std::sync::Arc;

    use super::BoundSubscriber;
    use crate::protocol::{SpanId, TraceId};

    pub(crate) struct OtelIds;

    impl OtelIds {
        #[inline]
        pub(crate) fn new(_: &Arc<BoundSubscriber>) -> Self {
            Self
        }

        #[inline]
        pub(crate) fn forget(&mut self) {}

        #[inline]
        pub(crate) fn get(&self, _: u64) -> Option<(TraceId, SpanId)> {
            None
        }
    }

    #[inline]
    pub(crate) fn during_event(_: &str, work: impl FnOnce()) {
        work();
    }
}
