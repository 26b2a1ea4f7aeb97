//! Memory that signal handlers and threads take turns with, none ever waiting for another.
#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::sync::atomic::{AtomicBool, Ordering};

/// A value that one user at a time can claim. Whoever finds it taken goes elsewhere.
pub(super) struct Claimable<T> {
    is_claimed: AtomicBool,
    value: UnsafeCell<T>,
}

// SAFETY: `is_claimed` lets one thread at a time reach the value, as a mutex would.
unsafe impl<T: Send> Sync for Claimable<T> {}

impl<T> Claimable<T> {
    pub(super) fn new(value: T) -> Self {
        Self { is_claimed: AtomicBool::new(false), value: UnsafeCell::new(value) }
    }

    /// Runs `work` on the value, unless it is taken.
    pub(super) fn try_with<R>(&self, work: impl FnOnce(&mut T) -> R) -> Option<R> {
        if self.is_claimed.swap(true, Ordering::Acquire) {
            return None;
        }
        // SAFETY: we set the flag, so no other reference exists until we clear it.
        let result = work(unsafe { &mut *self.value.get() });
        self.is_claimed.store(false, Ordering::Release);
        Some(result)
    }
}
