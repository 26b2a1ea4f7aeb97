//! The spans that this thread has entered. The registry knows them too, but asking it costs two
//! atomic operations for every record.

use std::cell::RefCell;
use std::num::NonZeroU64;

use tracing::span::Id;

const DEPTH: usize = 32;

thread_local! {
    // No destructor, so it stays in step with the registry to the thread's very end.
    static ENTERED: RefCell<Entered> = const { RefCell::new(Entered { entries: [EnteredSpan::NONE; DEPTH], len: 0, untracked: 0 }) };
}

#[derive(Clone, Copy)]
struct EnteredSpan {
    layer: u32,
    id: u64,
    /// As in the registry, entering a span again does not make it the current one.
    is_repeat: bool,
}

impl EnteredSpan {
    const NONE: Self = Self { layer: 0, id: 0, is_repeat: false };
}

struct Entered {
    entries: [EnteredSpan; DEPTH],
    len: usize,
    /// How many more have been entered than `entries` holds.
    untracked: usize,
}

impl Entered {
    #[inline]
    fn find(&self, layer: u32, id: &Id) -> Option<usize> {
        self.entries[..self.len]
            .iter()
            .rposition(|entry| entry.id == id.into_u64() && entry.layer == layer)
    }
}

#[inline]
pub(crate) fn enter(layer: u32, id: &Id) {
    ENTERED.with_borrow_mut(|entered| {
        if entered.len == DEPTH || entered.untracked > 0 {
            entered.untracked += 1;
        } else {
            let is_repeat = entered.find(layer, id).is_some();
            entered.entries[entered.len] = EnteredSpan { layer, id: id.into_u64(), is_repeat };
            entered.len += 1;
        }
    });
}

#[inline]
pub(crate) fn leave(layer: u32, id: &Id) {
    let is_it = |entry: &EnteredSpan| entry.id == id.into_u64() && entry.layer == layer;
    ENTERED.with_borrow_mut(|entered| {
        // Spans are nearly always left in the reverse of the order in which they were entered.
        if entered.entries.get(entered.len.wrapping_sub(1)).is_some_and(is_it) {
            return entered.len -= 1;
        }
        match entered.find(layer, id) {
            Some(index) => {
                entered.len -= 1;
                entered.entries.copy_within(index + 1..=entered.len, index);
            }
            None => entered.untracked = entered.untracked.saturating_sub(1),
        }
    });
}

/// The layer's current span. `ask_registry` answers when the nesting is too deep to know it here.
#[inline]
pub(crate) fn current(layer: u32, ask_registry: impl FnOnce() -> Option<Id>) -> Option<Id> {
    let known = ENTERED.with_borrow(|entered| {
        let innermost = entered.entries[..entered.len]
            .iter()
            .rfind(|entry| entry.layer == layer && !entry.is_repeat);
        (entered.untracked == 0).then(|| innermost.and_then(|entry| NonZeroU64::new(entry.id)))
    });
    known.map_or_else(ask_registry, |id| id.map(Id::from_non_zero_u64))
}

/// Each span as its layer and its id, then zeros. It is safe in a signal handler.
#[cfg(has_crash_handler)]
pub(crate) fn innermost_first() -> [(u32, u64); DEPTH] {
    let mut spans = [(0, 0); DEPTH];
    ENTERED.with(|entered| {
        let Ok(entered) = entered.try_borrow() else { return };
        let entries = entered.entries[..entered.len].iter().rev().filter(|entry| !entry.is_repeat);
        spans.iter_mut().zip(entries).for_each(|(span, entry)| *span = (entry.layer, entry.id));
    });
    spans
}
