//! Keeps a forked child from inheriting a lock that is held, or data that is its parent's.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use super::mutex::Guard;
use once_cell::race::OnceBox;

static FORKS: AtomicU32 = AtomicU32::new(0);

/// How many [`Delay`]s exist, or [`FORKING`]. Not a lock, as one handler takes it and another
/// releases it.
static DELAYS: AtomicU32 = AtomicU32::new(0);
const FORKING: u32 = u32::MAX;

thread_local! {
    /// Other `fork` handlers run between ours, and may log.
    static IS_FORKING: Cell<bool> = const { Cell::new(false) };
}

/// Changes in the child after each `fork`. It is exact once a [`PerProcess`] has been made.
#[inline]
pub(crate) fn epoch() -> u32 {
    FORKS.load(Ordering::Relaxed)
}

fn change_delays(change: impl Fn(u32) -> Option<u32>) {
    while DELAYS.fetch_update(Ordering::Acquire, Ordering::Relaxed, &change).is_err() {
        std::thread::sleep(Duration::from_micros(20));
    }
}

fn watch() {
    #[cfg(unix)]
    {
        extern "C" fn before() {
            change_delays(|delays| (delays == 0).then_some(FORKING));
            IS_FORKING.set(true);
        }
        extern "C" fn after() {
            IS_FORKING.set(false);
            DELAYS.store(0, Ordering::Release);
        }
        extern "C" fn in_child() {
            FORKS.fetch_add(1, Ordering::Relaxed);
            after();
        }
        static WATCH: std::sync::Once = std::sync::Once::new();
        // SAFETY: the handlers live for ever, and the child's only sets atomics and a flag.
        WATCH.call_once(|| unsafe {
            libc::pthread_atfork(Some(before), Some(after), Some(in_child));
        });
    }
}

/// While one exists, `fork` waits. So it must be brief, and no user code may run meanwhile.
pub(crate) struct Delay(());

impl Delay {
    pub(crate) fn new() -> Self {
        watch();
        // The forking thread has shut all others out, and must not wait for itself.
        if !IS_FORKING.get() {
            change_delays(|delays| (delays != FORKING).then(|| delays + 1));
        }
        Self(())
    }
}

impl Drop for Delay {
    fn drop(&mut self) {
        if !IS_FORKING.get() {
            DELAYS.fetch_sub(1, Ordering::Release);
        }
    }
}

/// State that a forked child keeps. `fork` waits until it is unlocked.
#[derive(Default)]
pub(crate) struct Inherited<T>(Mutex<T>);

pub(crate) struct InheritedGuard<'a, T> {
    // Dropped in this order.
    value: Guard<'a, T>,
    _delay: Delay,
}

impl<T> Inherited<T> {
    pub(crate) const fn new(value: T) -> Self {
        Self(Mutex::new(value))
    }

    pub(crate) fn lock(&self) -> InheritedGuard<'_, T> {
        let _delay = Delay::new();
        InheritedGuard { value: super::mutex::lock(&self.0), _delay }
    }
}

impl<T> Deref for InheritedGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> DerefMut for InheritedGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}

/// State that a forked child must not inherit: its threads are gone, its locks may be held for
/// ever, and its contents are the parent's to send. The child starts from `T::default()`.
pub(crate) struct PerProcess<T> {
    epoch: u32,
    value: ManuallyDrop<T>,
    child: OnceBox<PerProcess<T>>,
}

impl<T: Default> Default for PerProcess<T> {
    fn default() -> Self {
        watch();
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
            unsafe { ManuallyDrop::drop(&mut self.value) }
        }
    }
}
