//! Notices that a panic which could have unwound is aborting after all, as when a hook calls `abort`.
//!
//! Nothing tells a panic hook what the other hooks will do, and waiting for delivery just in case
//! would stall every caught panic. So the first panic installs a handler for SIGABRT.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::sync::OnceLock;
use std::time::Duration;

use super::action::{Action, Handler, die_by};

/// How the router flushes, and the action that was in force before.
static INSTALLED: OnceLock<(fn(), Action)> = OnceLock::new();
static HANDLER: Handler = handle;

thread_local! {
    static LAST_PANIC: Cell<Progress> = const { Cell::new(Progress::Unreported) };
}

/// How far a thread's last panic has come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Progress {
    Unreported,
    /// With the longest that a flush may take.
    Queued(Duration),
    Flushed,
}

pub(crate) fn note_panic(progress: Progress, flush: fn()) {
    LAST_PANIC.set(progress);
    let mut is_first = false;
    if matches!(progress, Progress::Queued(_)) {
        INSTALLED.get_or_init(|| {
            is_first = true;
            (flush, Action::of(libc::SIGABRT))
        });
    }
    if is_first && !Action::of(libc::SIGABRT).is_ignored() {
        Action::calling(HANDLER, 0).set(libc::SIGABRT);
    }
}

/// Whether an abort on this thread now is the end of a panic that has been reported.
pub(super) fn ends_reported_panic() -> bool {
    std::thread::panicking() && LAST_PANIC.get() != Progress::Unreported
}

/// Flushes, if this thread aborts in a panic that is only queued.
///
/// `abort` was called by this thread's own code and interrupts nothing, so the flush can run here.
/// If the allocator called it, the flush may never end, and an alarm ends the process.
pub(super) fn flush_panic() {
    extern "C" fn give_up(_: c_int, _: *mut libc::siginfo_t, _: *mut c_void) {
        die_by(libc::SIGABRT);
    }
    if let (Progress::Queued(timeout), Some((flush, _))) = (LAST_PANIC.get(), INSTALLED.get())
        && std::thread::panicking()
    {
        LAST_PANIC.set(Progress::Flushed);
        Action::calling(give_up, 0).set(libc::SIGALRM);
        // SAFETY: `alarm` takes no pointer.
        unsafe { libc::alarm(timeout.as_secs().min(86_400) as u32 + 2) };
        flush();
        // SAFETY: as above.
        unsafe { libc::alarm(0) };
    }
}

/// Restores the earlier action, unless a later one has taken the place of ours.
pub(super) fn uninstall() {
    if let Some((_, earlier)) = INSTALLED.get().filter(|_| Action::of(libc::SIGABRT).calls(HANDLER))
    {
        earlier.set(libc::SIGABRT);
    }
}

extern "C" fn handle(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    flush_panic();
    uninstall();
    if let Some((_, earlier)) = INSTALLED.get() {
        earlier.pass_on(signal, info, context);
    }
}
