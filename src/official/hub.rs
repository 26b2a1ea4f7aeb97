//! Reads the scope of a hub whose client is the bridge's.
//!
//! A scope has no getters. It can only be applied to an event, so each question here is asked with one.

use std::cell::{Cell, RefCell};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use sentry_core::protocol::{EnvelopeItem, Event, TraceContext};
use sentry_core::{Client, Envelope, Hub, Scope, TransactionOrSpan};

use super::convert::{self, TRACING_ORIGIN};
use crate::protocol::{Attachment, TracePosition};
use crate::sys::thread::shielded;

/// One serves the process, as it finds the layers anew for each call.
pub(crate) static CLIENT: OnceLock<Arc<Client>> = OnceLock::new();
/// Until a transaction has begun, no hub can hold a span.
pub(crate) static HAS_TRANSACTIONS: AtomicBool = AtomicBool::new(false);

/// An event with its attachments.
pub(crate) type Captured = (Event<'static>, Vec<Attachment>);

struct EndOfThread;

impl Drop for EndOfThread {
    fn drop(&mut self) {
        IS_ENDING.set(true);
    }
}

thread_local! {
    static IS_ENDING: Cell<bool> = const { Cell::new(false) };
    static END: EndOfThread = const { EndOfThread };
    /// `Some` while [`with_scope_applied`] waits for its event.
    static ANSWER: RefCell<Option<Option<Captured>>> = const { RefCell::new(None) };
}

/// It goes by the transport, as the program may make a client from a copy of the bridge's options.
pub(crate) fn is_ours(client: &Arc<Client>) -> bool {
    let ours = CLIENT.get().and_then(|ours| ours.options().transport.as_ref());
    ours.zip(client.options().transport.as_ref()).is_some_and(|(ours, its)| Arc::ptr_eq(ours, its))
}

/// This thread's hub. The SDK panics if it is asked for one that the thread's end has destroyed.
pub(crate) fn current() -> Option<Arc<Hub>> {
    let hub = (!IS_ENDING.get()).then(|| shielded(Hub::current))??;
    // It is registered after the hub, so it is destroyed before it.
    END.try_with(|_| hub).ok()
}

/// The caller may be inside `capture_error`, which holds the hub's read lock. So this reads a copy.
fn read<T: Default>(hub: &Arc<Hub>, look: impl FnOnce(&mut Scope) -> T) -> T {
    shielded(|| Hub::new_from_top(hub).configure_scope(look)).unwrap_or_default()
}

/// What the hub's scope makes of `event`, with no other effect.
pub(crate) fn peek(hub: &Arc<Hub>, event: Event<'static>) -> Option<Event<'static>> {
    read(hub, |scope| scope.apply_to_event(event))
}

/// Captures `event` on the hub, and takes it back from the transport. Only that way shows the
/// attachments. `None` if a processor of the scope dropped it.
pub(crate) fn with_scope_applied(hub: &Hub, event: Event<'static>) -> Option<Captured> {
    let unchanged = || Some((event.clone(), Vec::new()));
    let Ok(outer) = ANSWER.try_with(|answer| answer.replace(Some(None))) else {
        return unchanged();
    };
    let has_returned = shielded(|| hub.capture_event(event.clone())).is_some();
    let answer = ANSWER.replace(outer).flatten();
    if has_returned { answer } else { unchanged() }
}

/// Splits an envelope into its event and its other items. The event that [`with_scope_applied`]
/// waits for is kept back.
pub(crate) fn open(envelope: Envelope) -> (Option<Captured>, Vec<EnvelopeItem>) {
    let (mut event, mut files, mut others) = (None, Vec::new(), Vec::new());
    for item in envelope.into_items() {
        match item {
            EnvelopeItem::Event(it) => event = Some(*it),
            EnvelopeItem::Attachment(file) => files.push(convert::attachment(file)),
            other => others.push(other),
        }
    }
    let mut captured = event.map(|event| (event, files));
    let _ = ANSWER.try_with(|answer| {
        if let Some(awaited) = &mut *answer.borrow_mut() {
            *awaited = captured.take();
        }
    });
    (captured, others)
}

/// The span on this thread's scope, unless sentry-tracing made its transaction, which is not sent.
pub(crate) fn current_span() -> Option<TransactionOrSpan> {
    let hub = HAS_TRANSACTIONS.load(Relaxed).then(current)??;
    let span = hub.client().filter(is_ours).and_then(|_| read(&hub, |scope| scope.get_span()))?;
    is_sent(&span.get_trace_context()).then_some(span)
}

/// Where an event lies in a transaction. A scope without one names a trace that holds nothing.
pub(crate) fn position_of(event: &Event<'_>) -> Option<TracePosition> {
    let trace = convert::trace_of(&event.contexts).filter(|trace| is_sent(trace))?;
    (trace.op.is_some() || current_span().is_some()).then(|| convert::position(trace))?
}

pub(crate) fn is_sent(transaction: &TraceContext) -> bool {
    transaction.origin.as_deref() != Some(TRACING_ORIGIN)
}

/// Whether [`with_scope_applied`] is waiting for its event.
pub(crate) fn is_asking() -> bool {
    ANSWER.try_with(|answer| answer.borrow().is_some()).unwrap_or(false)
}
