//! Notices the end of the process.
#![allow(unsafe_code)]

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
