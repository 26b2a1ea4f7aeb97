//! The spans that this thread has entered. The registry knows them too, but asking it costs two
//! atomic operations for every record.

use std::cell::Cell;
use std::num::NonZeroU64;

use tracing::span::Id;

const DEPTH: usize = 32;

thread_local! {
    // No destructor, so it stays in step with the registry to the thread's very end.
    static ENTERED: Entered = const {
        let entries = [const { Cell::new(EnteredSpan::NONE) }; DEPTH];
        Entered { entries, len: Cell::new(0), untracked: Cell::new(0) }
    };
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

    #[inline(always)]
    fn is(self, layer: u32, id: u64) -> bool {
        self.id == id && self.layer == layer
    }

    #[inline(always)]
    fn is_current_of(self, layer: u32) -> bool {
        self.layer == layer && !self.is_repeat
    }
}

struct Entered {
    entries: [Cell<EnteredSpan>; DEPTH],
    len: Cell<usize>,
    /// How many more have been entered than `entries` holds.
    untracked: Cell<usize>,
}

impl Entered {
    fn innermost_first(&self) -> impl Iterator<Item = EnteredSpan> {
        self.entries.iter().take(self.len.get()).rev().map(Cell::get)
    }

    #[cold]
    fn leave_out_of_order(&self, layer: u32, id: u64) {
        let entries = &self.entries[..self.len.get()];
        let Some(index) = entries.iter().rposition(|entry| entry.get().is(layer, id)) else {
            return self.untracked.set(self.untracked.get().saturating_sub(1));
        };
        entries[index..].windows(2).for_each(|pair| pair[0].set(pair[1].get()));
        self.len.set(entries.len() - 1);
    }
}

// These use `try_with`, which cannot fail here, because the compiler does not inline `with`.

#[inline(always)]
pub(crate) fn enter(layer: u32, id: &Id) {
    let id = id.into_u64();
    let _ = ENTERED.try_with(|entered| match entered.entries.split_at_checked(entered.len.get()) {
        Some((outer, [free, ..])) if entered.untracked.get() == 0 => {
            let is_repeat = outer.iter().any(|entry| entry.get().is(layer, id));
            free.set(EnteredSpan { layer, id, is_repeat });
            entered.len.set(outer.len() + 1);
        }
        _ => entered.untracked.set(entered.untracked.get() + 1),
    });
}

#[inline(always)]
pub(crate) fn leave(layer: u32, id: &Id) {
    let id = id.into_u64();
    let _ =
        ENTERED.try_with(|entered| match entered.entries.get(entered.len.get().wrapping_sub(1)) {
            Some(last) if last.get().is(layer, id) => entered.len.set(entered.len.get() - 1),
            _ => entered.leave_out_of_order(layer, id),
        });
}

/// The id of the layer's current span, if that was entered last, as it nearly always was. Else 0.
#[inline(always)]
pub(crate) fn innermost(layer: u32) -> u64 {
    let last = |entered: &Entered| match entered.entries.get(entered.len.get().wrapping_sub(1)) {
        Some(last) if entered.untracked.get() == 0 && last.get().is_current_of(layer) => {
            last.get().id
        }
        _ => 0,
    };
    ENTERED.try_with(last).unwrap_or(0)
}

/// The layer's current span. `ask_registry` answers when the nesting is too deep to know it here.
#[inline]
pub(crate) fn current(layer: u32, ask_registry: impl FnOnce() -> Option<Id>) -> Option<Id> {
    let known = ENTERED.try_with(|entered| {
        let own = entered.innermost_first().find(|it| it.is_current_of(layer));
        (entered.untracked.get() == 0).then(|| own.and_then(|entry| NonZeroU64::new(entry.id)))
    });
    known.ok().flatten().map_or_else(ask_registry, |id| id.map(Id::from_non_zero_u64))
}

/// Each span as its layer and its id, then zeros. It is safe in a signal handler.
#[cfg(has_crash_handler)]
pub(crate) fn innermost_first() -> [(u32, u64); DEPTH] {
    let mut spans = [(0, 0); DEPTH];
    ENTERED.with(|entered| {
        let entries = entered.innermost_first().filter(|entry| !entry.is_repeat);
        spans.iter_mut().zip(entries).for_each(|(span, entry)| *span = (entry.layer, entry.id));
    });
    spans
}
