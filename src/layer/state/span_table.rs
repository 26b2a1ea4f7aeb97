//! Finds our state for a span id.
//!
//! The registry's extensions are not used. Another layer may hold their lock while a `Debug` impl
//! logs or panics, which would deadlock or poison us, and they cost several times as much.

use std::sync::{Arc, Mutex};

use tracing::Subscriber;
use tracing::span::Id;
use tracing_subscriber::layer::Context;
use tracing_subscriber::registry::LookupSpan;

use super::entered;
use super::open_span::{OpenSpan, SpanData};

use crate::sys::id_map::ByNumber;
use crate::sys::lock;

const SHARDS: usize = 32;
const SLOTS: usize = 32;
const RECENT: usize = 16;
const MAX_SPARES: usize = 8;

#[derive(Default)]
#[repr(align(128))]
struct Shard(Mutex<Spans>);

/// The registry numbers a thread's spans from zero and uses the numbers again, so most spans find
/// their slot free and need no hashing.
#[derive(Default)]
struct Spans {
    slots: Box<[Option<Arc<OpenSpan>>; SLOTS]>,
    others: ByNumber<Arc<OpenSpan>>,
}

impl Spans {
    #[inline]
    fn get(&self, id: u64) -> Option<&Arc<OpenSpan>> {
        self.slots[id as usize % SLOTS]
            .as_ref()
            .filter(|span| span.id == id)
            .or_else(|| self.others.get(&id))
    }

    #[inline]
    fn insert(&mut self, span: Arc<OpenSpan>) -> Option<Arc<OpenSpan>> {
        match &mut self.slots[span.id as usize % SLOTS] {
            Some(other) if other.id != span.id => self.others.insert(span.id, span),
            slot => slot.replace(span),
        }
    }

    #[inline]
    fn remove(&mut self, id: u64) -> Option<Arc<OpenSpan>> {
        self.slots[id as usize % SLOTS]
            .take_if(|span| span.id == id)
            .or_else(|| self.others.remove(&id))
    }
}

#[derive(Default)]
pub(crate) struct OpenSpans([Shard; SHARDS]);

impl OpenSpans {
    /// The registry keeps the creating thread's number in these bits of an id, so threads get
    /// shards of their own. Any other layout would be slower, and still right.
    #[inline]
    fn shard(&self, id: u64) -> &Mutex<Spans> {
        &self.0[(id >> 38) as usize % SHARDS].0
    }

    #[inline]
    pub(crate) fn insert(&self, span: Arc<OpenSpan>) {
        let _replaced = lock(self.shard(span.id)).insert(span);
    }

    pub(crate) fn get(&self, id: &Id) -> Option<Arc<OpenSpan>> {
        lock(self.shard(id.into_u64())).get(id.into_u64()).cloned()
    }

    pub(crate) fn all(&self) -> Vec<Arc<OpenSpan>> {
        let of_shard = |shard: &Shard| {
            let spans = lock(&shard.0);
            spans.slots.iter().flatten().chain(spans.others.values()).cloned().collect::<Vec<_>>()
        };
        self.0.iter().flat_map(of_shard).collect()
    }

    /// Removes this very span, and not a later one with its id. Returns whether it was there.
    pub(crate) fn take(&self, span: &Arc<OpenSpan>) -> bool {
        let mut shard = lock(self.shard(span.id));
        shard.get(span.id).is_some_and(|it| Arc::ptr_eq(it, span))
            && shard.remove(span.id).is_some()
    }

    #[inline]
    pub(crate) fn remove(&self, id: &Id) -> Option<Arc<OpenSpan>> {
        lock(self.shard(id.into_u64())).remove(id.into_u64())
    }
}

/// The spans that one thread used last, which it can reach without a lock.
#[derive(Default)]
pub(crate) struct RecentSpans {
    slots: [Option<Arc<OpenSpan>>; RECENT],
    /// Closed spans that nothing else refers to, whose memory the next ones take over.
    pub(crate) spares: Vec<Arc<OpenSpan>>,
}

impl RecentSpans {
    #[inline]
    fn slot(&mut self, id: &Id) -> &mut Option<Arc<OpenSpan>> {
        &mut self.slots[id.into_u64() as usize % RECENT]
    }

    #[inline]
    pub(crate) fn get(&mut self, spans: &OpenSpans, id: &Id) -> Option<&Arc<OpenSpan>> {
        let slot = self.slot(id);
        // Ids are used again, so a span that another thread closed must not pass for a new one.
        if !slot.as_ref().is_some_and(|span| span.id == id.into_u64() && span.is_open()) {
            *slot = Some(spans.get(id)?);
        }
        slot.as_ref()
    }

    /// The span that a new record lies in: the one that it names, else the current one. A filter
    /// that the user put around the layer hides spans, and then the nearest one in sight serves.
    #[inline]
    pub(crate) fn parent<S: Subscriber + for<'a> LookupSpan<'a>>(
        &mut self,
        (spans, layer): (&OpenSpans, u32),
        ctx: &Context<'_, S>,
        (named, is_contextual): (Option<&Id>, bool),
        new_span: Option<&Id>,
    ) -> Option<&Arc<OpenSpan>> {
        let ask_registry = || ctx.current_span().id().cloned();
        let mut id =
            if is_contextual { entered::current(layer, ask_registry) } else { named.cloned() }?;
        if self.get(spans, &id).is_none() {
            if ctx.span(&id).is_some() {
                return None;
            }
            id = match new_span {
                Some(new_span) => ctx.span(new_span)?.parent()?.id(),
                None => ctx.lookup_current().filter(|_| is_contextual)?.id(),
            };
        }
        self.get(spans, &id)
    }

    #[inline]
    pub(crate) fn remember(&mut self, id: &Id, span: Arc<OpenSpan>) {
        *self.slot(id) = Some(span);
    }

    #[inline]
    pub(crate) fn retire(&mut self, id: &Id, mut closed: Arc<OpenSpan>, data: Option<SpanData>) {
        self.slot(id).take_if(|span| span.id == id.into_u64());
        if self.spares.len() < MAX_SPARES
            && let Some(span) = Arc::get_mut(&mut closed)
        {
            span.let_go(data);
            self.spares.push(closed);
        }
    }
}
