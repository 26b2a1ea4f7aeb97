//! Background threads, and the muting that keeps our own logging out of Sentry.

use std::cell::Cell;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};

thread_local! {
    static MUTED: Cell<bool> = const { Cell::new(false) };
}

/// Whether the layer and the panic hook must ignore this thread.
#[inline]
pub(crate) fn is_muted() -> bool {
    MUTED.get() || super::mutex::holds_lock()
}

/// Runs code that may log or panic, such as a user's hook, so that neither comes back to us.
/// Returns `None` if it panicked.
#[inline]
pub(crate) fn shielded<T>(work: impl FnOnce() -> T) -> Option<T> {
    let was_muted = MUTED.replace(true);
    let result = catch_unwind(AssertUnwindSafe(work));
    MUTED.set(was_muted);
    result.ok()
}

/// Starts a detached thread that is muted for its whole life.
pub(crate) fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let muted = || {
        MUTED.set(true);
        work();
    };
    std::thread::Builder::new().name(name.to_owned()).spawn(muted).map(drop)
}
