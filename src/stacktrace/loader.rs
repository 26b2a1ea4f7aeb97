//! Asks the dynamic loader what is loaded.
//!
//! The loader holds a lock while it answers, and a child forked at that moment would hang in its
//! first `dlopen`. So `fork` waits until our question has been answered.
#![allow(unsafe_code)]

use findshlibs::{SharedLibrary, TargetSharedLibrary};

use crate::sys::fork::Delay;

/// Visits the executable, then each shared library. None is unloaded during its visit.
pub(crate) fn each_library(mut visit: impl FnMut(&TargetSharedLibrary<'_>)) {
    let _fork = Delay::new();
    TargetSharedLibrary::each(|library| visit(library));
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
    let (mut changes, _fork) = (0_u64, Delay::new());
    // SAFETY: `first` writes only to `changes`, which outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(first), (&raw mut changes).cast()) };
    Some(changes)
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn generation() -> Option<u64> {
    None
}
