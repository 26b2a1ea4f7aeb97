//! The system allocator, with counts for each thread and for the process. It can also log.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::atomic::{AtomicIsize, AtomicUsize, Ordering::Relaxed};

#[derive(Clone, Copy)]
pub struct Usage {
    pub allocations: usize,
    pub peak_bytes: isize,
    pub bytes: isize,
}

const NOTHING: Usage = Usage { allocations: 0, peak_bytes: 0, bytes: 0 };

thread_local! {
    static USAGE: Cell<Usage> = const { Cell::new(NOTHING) };
    static IS_LOGGING: Cell<bool> = const { Cell::new(false) };
}

/// What the whole process holds, for a test that has one to itself.
pub static HELD: AtomicIsize = AtomicIsize::new(0);
/// An allocation of at least this size is logged.
pub static LOGS_FROM: AtomicUsize = AtomicUsize::new(usize::MAX);

/// What `work` allocates on this thread, above what was held before it.
pub fn measure(work: impl FnOnce()) -> Usage {
    USAGE.set(NOTHING);
    work();
    USAGE.get()
}

fn count(allocations: usize, change: isize) {
    HELD.fetch_add(change, Relaxed);
    if change > 0 && change as usize >= LOGS_FROM.load(Relaxed) && !IS_LOGGING.replace(true) {
        tracing::warn!(bytes = change, "large allocation");
        IS_LOGGING.set(false);
    }
    let before = USAGE.get();
    let bytes = before.bytes + change;
    USAGE.set(Usage {
        allocations: before.allocations + allocations,
        peak_bytes: before.peak_bytes.max(bytes),
        bytes,
    });
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every call goes to `System` unchanged, and nothing here unwinds.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(1, layout.size() as isize);
        // SAFETY: the caller's promises are the ones that `System` needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count(0, -(layout.size() as isize));
        // SAFETY: `pointer` came from `System`, through `alloc` above.
        unsafe { System.dealloc(pointer, layout) }
    }
}
