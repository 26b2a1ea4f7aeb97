//! Finds our state for a span id.
//!
//! The registry's extensions are not used. Another layer may hold their lock while a `Debug` impl
//! logs or panics, which would deadlock or poison us, and they cost several times as much.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};
use std::sync::{Arc, Mutex};

use tracing::Subscriber;
use tracing::span::Id;
use tracing_subscriber::layer::Context;
use tracing_subscriber::registry::LookupSpan;

use super::node::Node;
use super::{Core, entered};
use crate::context::fields::Fields;
use crate::sys::lock;

const SHARDS: usize = 32;
const RECENT: usize = 16;

/// A map whose keys are ids or addresses, which no outsider chooses.
pub(super) type ByNumber<T> = HashMap<u64, T, BuildHasherDefault<Multiply>>;

#[derive(Default)]
pub(super) struct Multiply(u64);

impl Hasher for Multiply {
    #[inline]
    fn write_u64(&mut self, number: u64) {
        let product = u128::from(number) * 0x9e37_79b9_7f4a_7c15;
        self.0 = (product >> 64) as u64 ^ product as u64;
    }

    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u64(self.0 ^ u64::from(byte)));
    }

    #[inline]
    fn finish(&self) -> u64 {
        self.0
    }
}

#[derive(Default)]
#[repr(align(128))]
struct Shard(Mutex<ByNumber<Arc<Node>>>);

#[derive(Default)]
pub(super) struct OpenSpans([Shard; SHARDS]);

impl OpenSpans {
    /// The registry keeps the creating thread's number in these bits of an id, so threads get
    /// shards of their own. Any other layout would be slower, and still right.
    #[inline]
    fn shard(&self, id: &Id) -> &Mutex<ByNumber<Arc<Node>>> {
        &self.0[(id.into_u64() >> 38) as usize % SHARDS].0
    }

    #[inline]
    pub(super) fn insert(&self, id: &Id, node: Arc<Node>) {
        let _replaced = lock(self.shard(id)).insert(id.into_u64(), node);
    }

    pub(super) fn get(&self, id: &Id) -> Option<Arc<Node>> {
        lock(self.shard(id)).get(&id.into_u64()).cloned()
    }

    #[inline]
    pub(super) fn remove(&self, id: &Id) -> Option<Arc<Node>> {
        lock(self.shard(id)).remove(&id.into_u64())
    }
}

/// The spans that one thread used last, which it can reach without a lock.
#[derive(Default)]
pub(super) struct RecentSpans {
    slots: [Option<Arc<Node>>; RECENT],
    /// A closed span whose memory the next one takes over.
    pub(super) spare: Option<Arc<Node>>,
}

impl RecentSpans {
    #[inline]
    fn slot(&mut self, id: &Id) -> &mut Option<Arc<Node>> {
        &mut self.slots[id.into_u64() as usize % RECENT]
    }

    #[inline]
    pub(super) fn get(&mut self, spans: &OpenSpans, id: &Id) -> Option<&Arc<Node>> {
        let slot = self.slot(id);
        // Ids are used again, so a span that another thread closed must not pass for a new one.
        if !slot.as_ref().is_some_and(|node| node.id == id.into_u64() && node.is_open()) {
            *slot = Some(spans.get(id)?);
        }
        slot.as_ref()
    }

    /// The span that a new record lies in: the one that it names, else the current one. A filter
    /// that the user put around the layer hides spans, and then the nearest one in sight serves.
    #[inline]
    pub(super) fn parent<S: Subscriber + for<'a> LookupSpan<'a>>(
        &mut self,
        core: &Core,
        context: &Context<'_, S>,
        (named, is_contextual): (Option<&Id>, bool),
        new_span: Option<&Id>,
    ) -> Option<&Arc<Node>> {
        let (spans, ask_registry) = (core.spans.get(), || context.current_span().id().cloned());
        let mut id = if is_contextual {
            entered::current(core.number, ask_registry)
        } else {
            named.cloned()
        }?;
        if self.get(spans, &id).is_none() {
            if context.span(&id).is_some() {
                return None;
            }
            id = match new_span {
                Some(new_span) => context.span(new_span)?.parent()?.id(),
                None => context.lookup_current().filter(|_| is_contextual)?.id(),
            };
        }
        self.get(spans, &id)
    }

    #[inline]
    pub(super) fn remember(&mut self, id: &Id, node: Arc<Node>) {
        *self.slot(id) = Some(node);
    }

    #[inline]
    pub(super) fn retire(&mut self, id: &Id, mut closed: Arc<Node>, buffer: Option<Fields>) {
        self.slot(id).take_if(|node| node.id == id.into_u64());
        if let Some(node) = Arc::get_mut(&mut closed) {
            node.let_go(buffer);
            self.spare = Some(closed);
        }
    }
}
