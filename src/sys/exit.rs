//! Notices that `main` has returned or that `process::exit` was called.
#![allow(unsafe_code)]

use std::sync::OnceLock;

/// It is given the exit status, where the C library tells it.
static HANDLER: OnceLock<fn(Option<i32>)> = OnceLock::new();

/// Has the C library call `handler` at exit. Only the first call counts.
pub(crate) fn at_exit(handler: fn(Option<i32>)) {
    if HANDLER.set(handler).is_ok() {
        register();
    }
}

#[cfg(all(target_os = "linux", target_env = "gnu"))]
fn register() {
    use std::ffi::{c_int, c_void};

    type Handler = extern "C" fn(*mut c_void, c_int);
    unsafe extern "C" {
        static __dso_handle: u8;
        fn __cxa_atexit(handler: Handler, argument: *mut c_void, library: *const u8) -> c_int;
    }
    extern "C" fn run(_: *mut c_void, status: c_int) {
        HANDLER.get().inspect(|handler| handler(Some(status)));
    }
    // SAFETY: this is the call that `atexit` makes, and glibc passes the status to every handler.
    // Naming our own binary makes `dlclose` run the handler before its code is gone.
    unsafe { __cxa_atexit(run, std::ptr::null_mut(), &raw const __dso_handle) };
}

#[cfg(all(any(unix, windows), not(all(target_os = "linux", target_env = "gnu"))))]
fn register() {
    unsafe extern "C" {
        fn atexit(handler: extern "C" fn()) -> std::ffi::c_int;
    }
    extern "C" fn run() {
        #[cfg(windows)]
        if are_other_threads_dead() {
            return;
        }
        HANDLER.get().inspect(|handler| handler(None));
    }
    // SAFETY: `atexit` only stores the pointer, and a Rust `extern "C" fn` cannot unwind into C.
    unsafe { atexit(run) };
}

#[cfg(not(any(unix, windows)))]
fn register() {}

/// `ExitProcess`, which `process::exit` calls, kills the other threads before any handler runs.
/// Their locks are then held for ever, and no new thread starts.
#[cfg(windows)]
fn are_other_threads_dead() -> bool {
    use std::ffi::{c_char, c_void};

    type Question = unsafe extern "system" fn() -> u8;
    #[link(name = "kernel32")]
    unsafe extern "system" {
        fn GetModuleHandleA(name: *const c_char) -> *mut c_void;
        fn GetProcAddress(module: *mut c_void, name: *const c_char) -> Option<Question>;
    }
    // SAFETY: ntdll is always loaded, and this function of it takes nothing and returns a byte.
    unsafe {
        let ntdll = GetModuleHandleA(c"ntdll.dll".as_ptr());
        GetProcAddress(ntdll, c"RtlDllShutdownInProgress".as_ptr()).is_some_and(|ask| ask() != 0)
    }
}
