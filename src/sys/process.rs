//! Notices `fork` and the end of the process.
#![allow(unsafe_code)]

use std::sync::atomic::{AtomicU32, Ordering};

use once_cell::race::OnceBox;

static FORKS: AtomicU32 = AtomicU32::new(0);

/// Changes in the child after each `fork`. It is exact once a [`PerProcess`] has been made.
#[inline]
pub(crate) fn epoch() -> u32 {
    FORKS.load(Ordering::Relaxed)
}

fn watch_forks() {
    #[cfg(unix)]
    {
        extern "C" fn in_child() {
            FORKS.fetch_add(1, Ordering::Relaxed);
        }
        static WATCH: std::sync::Once = std::sync::Once::new();
        // SAFETY: the handler lives for ever and only touches an atomic, which is safe after `fork`.
        WATCH.call_once(|| unsafe {
            libc::pthread_atfork(None, None, Some(in_child));
        });
    }
}

/// Calls `handler` when `main` returns or `process::exit` is called. Does nothing outside Unix,
/// where other threads may be dead by then.
pub(crate) fn at_exit(handler: extern "C" fn()) {
    #[cfg(unix)]
    // SAFETY: `atexit` only stores the pointer, and a Rust `extern "C" fn` cannot unwind into C.
    unsafe {
        libc::atexit(handler);
    }
    #[cfg(not(unix))]
    let _ = handler;
}

/// State that a forked child must not inherit: its threads are gone, its locks may be held for
/// ever, and its contents are the parent's to send. The child starts from `T::default()`.
pub(crate) struct PerProcess<T> {
    epoch: u32,
    value: std::mem::ManuallyDrop<T>,
    child: OnceBox<PerProcess<T>>,
}

impl<T: Default> Default for PerProcess<T> {
    fn default() -> Self {
        watch_forks();
        Self { epoch: epoch(), value: Default::default(), child: OnceBox::new() }
    }
}

impl<T: Default> PerProcess<T> {
    /// This process's value. Takes no lock.
    #[inline]
    pub(crate) fn get(&self) -> &T {
        let mut cell = self;
        while cell.epoch != epoch() {
            cell = cell.child.get_or_init(Box::default);
        }
        &cell.value
    }
}

impl<T> Drop for PerProcess<T> {
    fn drop(&mut self) {
        // A parent's value may have been half changed at the fork, so a child leaks it.
        if self.epoch == epoch() {
            // SAFETY: this is the only place that drops `value`, and `self` is not used after it.
            unsafe { std::mem::ManuallyDrop::drop(&mut self.value) }
        }
    }
}
