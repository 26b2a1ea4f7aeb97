//! Locks that a thread knows it is holding.
//!
//! No user code is called under our locks, but the global allocator is, and it may log. The layer
//! ignores a thread that holds one, as it could otherwise wait for itself.

use std::cell::Cell;
use std::ops::{Deref, DerefMut};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

thread_local! {
    static HELD: Cell<u32> = const { Cell::new(0) };
}

#[inline]
pub(crate) fn holds_lock() -> bool {
    HELD.get() > 0
}

/// `LocalKey::set` is not always inlined, and `try_with` cannot fail here.
#[inline(always)]
fn count_held(change: i32) {
    let _ = HELD.try_with(|held| held.set(held.get().wrapping_add_signed(change)));
}

/// Locks a mutex, poisoned or not, as the host must not panic.
#[inline]
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> Guard<'_, T> {
    count_held(1);
    Guard(mutex.lock().unwrap_or_else(PoisonError::into_inner), Counted)
}

pub(crate) struct Guard<'a, T>(MutexGuard<'a, T>, Counted);

struct Counted;

impl Drop for Counted {
    #[inline]
    fn drop(&mut self) {
        count_held(-1);
    }
}

impl<T> Guard<'_, T> {
    /// Lets go of the lock until `signal` is notified, or at most for `timeout`.
    pub(crate) fn wait(self, signal: &Condvar, timeout: Duration) -> Self {
        Self(signal.wait_timeout(self.0, timeout).unwrap_or_else(PoisonError::into_inner).0, self.1)
    }

    pub(crate) fn wait_while(
        self,
        signal: &Condvar,
        timeout: Duration,
        waits: impl FnMut(&mut T) -> bool,
    ) -> Self {
        let woken = signal.wait_timeout_while(self.0, timeout, waits);
        Self(woken.unwrap_or_else(PoisonError::into_inner).0, self.1)
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> DerefMut for Guard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}
