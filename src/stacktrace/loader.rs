//! Asks the dynamic loader what is loaded.
//!
//! The loader holds a lock while it answers, and a child forked at that moment would hang in its
//! first `dlopen`. So `fork` waits until our question has been answered.
#![allow(unsafe_code)]

use std::sync::atomic::{AtomicBool, Ordering};

use findshlibs::{SharedLibrary, TargetSharedLibrary};

/// Not a `Mutex`, because one function takes it before a fork and another releases it.
static IS_ASKING: AtomicBool = AtomicBool::new(false);

extern "C" fn acquire() {
    while IS_ASKING.swap(true, Ordering::Acquire) {
        std::thread::sleep(std::time::Duration::from_micros(20));
    }
}

extern "C" fn release() {
    IS_ASKING.store(false, Ordering::Release);
}

/// Runs `ask`, which must not call back into this module, while no thread forks.
pub(super) fn between_forks<T>(ask: impl FnOnce() -> T) -> T {
    struct Release;
    impl Drop for Release {
        fn drop(&mut self) {
            release();
        }
    }

    #[cfg(unix)]
    {
        static IS_REGISTERED: AtomicBool = AtomicBool::new(false);
        if !IS_REGISTERED.swap(true, Ordering::Relaxed) {
            // SAFETY: the handlers live for ever, and the child's only stores to an atomic.
            unsafe { libc::pthread_atfork(Some(acquire), Some(release), Some(release)) };
        }
    }
    acquire();
    let _release = Release;
    ask()
}

/// Visits the executable, then each shared library. None is unloaded during its visit.
pub(crate) fn each_library(mut visit: impl FnMut(&TargetSharedLibrary<'_>)) {
    between_forks(|| TargetSharedLibrary::each(|library| visit(library)));
}

/// A number that changes when a library is loaded or unloaded, where the loader keeps one.
#[cfg(target_os = "linux")]
pub(crate) fn generation() -> Option<u64> {
    use std::ffi::{c_int, c_void};

    unsafe extern "C" fn first(info: *mut libc::dl_phdr_info, _: usize, out: *mut c_void) -> c_int {
        // SAFETY: the loader passes a valid record, and `out` is the `u64` below.
        unsafe { *out.cast::<u64>() = (*info).dlpi_adds.wrapping_add((*info).dlpi_subs) };
        1
    }
    let mut changes = 0_u64;
    // SAFETY: `first` writes only to `changes`, which outlives the call.
    between_forks(|| unsafe { libc::dl_iterate_phdr(Some(first), (&raw mut changes).cast()) });
    Some(changes)
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn generation() -> Option<u64> {
    None
}
