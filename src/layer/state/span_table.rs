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
use super::open_span::OpenSpan;
use crate::sys::fork::PerProcess;
use crate::sys::id_map::ByNumber;
use crate::sys::lock;

const SHARDS: usize = 32;
const SLOTS: usize = 32;
const RECENT: usize = 16;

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

    #[inline(always)]
    fn insert(&mut self, span: Arc<OpenSpan>) -> Option<Arc<OpenSpan>> {
        match &mut self.slots[span.id as usize % SLOTS] {
            slot @ None => slot.replace(span),
            Some(_) => self.insert_colliding(span),
        }
    }

    #[inline(never)]
    fn insert_colliding(&mut self, span: Arc<OpenSpan>) -> Option<Arc<OpenSpan>> {
        match &mut self.slots[span.id as usize % SLOTS] {
            Some(other) if other.id != span.id => self.others.insert(span.id, span),
            slot => slot.replace(span),
        }
    }

    #[inline(always)]
    fn remove(&mut self, id: u64) -> Option<Arc<OpenSpan>> {
        let in_slot = self.slots[id as usize % SLOTS].take_if(|span| span.id == id);
        in_slot.or_else(|| self.remove_colliding(id))
    }

    #[inline(never)]
    fn remove_colliding(&mut self, id: u64) -> Option<Arc<OpenSpan>> {
        self.others.remove(&id)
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
///
/// A closed span stays in its slot. The registry gives its number to the next span, which so finds
/// memory to take over.
#[derive(Default)]
pub(crate) struct RecentSpans([Option<Arc<OpenSpan>>; RECENT]);

impl RecentSpans {
    #[inline(always)]
    fn slot(&mut self, id: u64) -> &mut Option<Arc<OpenSpan>> {
        &mut self.0[id as usize % RECENT]
    }

    #[inline(always)]
    fn has(&mut self, id: u64) -> bool {
        // Ids are used again, so a span that another thread closed must not pass for a new one.
        self.slot(id).as_ref().is_some_and(|span| span.id == id && span.is_open())
    }

    #[inline(always)]
    pub(crate) fn get(&mut self, spans: &PerProcess<OpenSpans>, id: &Id) -> Option<&Arc<OpenSpan>> {
        if self.has(id.into_u64()) {
            self.slot(id.into_u64()).as_ref()
        } else {
            self.fetch(spans, id)
        }
    }

    #[cold]
    fn fetch(&mut self, spans: &PerProcess<OpenSpans>, id: &Id) -> Option<&Arc<OpenSpan>> {
        Some(self.slot(id.into_u64()).insert(spans.get().get(id)?))
    }

    /// The span that a new record lies in: the one that it names, else the current one.
    #[inline(always)]
    pub(crate) fn parent<S: Subscriber + for<'a> LookupSpan<'a>>(
        &mut self,
        (spans, layer): (&PerProcess<OpenSpans>, u32),
        ctx: &Context<'_, S>,
        (named, is_contextual): (Option<&Id>, bool),
        new_span: Option<&Id>,
    ) -> Option<&Arc<OpenSpan>> {
        match entered::innermost(layer) {
            id if is_contextual && self.has(id) => self.slot(id).as_ref(),
            _ => self.find_parent((spans, layer), ctx, (named, is_contextual), new_span),
        }
    }

    /// A filter that the user put around the layer hides spans, and then the nearest one in sight
    /// serves.
    #[inline(never)]
    fn find_parent<S: Subscriber + for<'a> LookupSpan<'a>>(
        &mut self,
        (spans, layer): (&PerProcess<OpenSpans>, u32),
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

    /// What lies in the slot of a new span. Its memory can be used again if nothing else refers to it.
    #[inline(always)]
    pub(crate) fn take_spare(&mut self, id: &Id) -> Option<Arc<OpenSpan>> {
        self.slot(id.into_u64()).take()
    }

    #[inline(always)]
    pub(crate) fn remember(&mut self, span: Arc<OpenSpan>) {
        let slot = self.slot(span.id);
        *slot = Some(span);
    }

    /// Keeps the memory of a closed span, or gives it back if something else refers to it.
    #[inline(always)]
    pub(crate) fn retire(&mut self, mut closed: Arc<OpenSpan>) -> Option<Arc<OpenSpan>> {
        let slot = self.slot(closed.id);
        *slot = None;
        let Some(span) = Arc::get_mut(&mut closed) else { return Some(closed) };
        span.let_go();
        *slot = Some(closed);
        None
    }
}
