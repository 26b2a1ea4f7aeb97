//! Puts off death by SIGTERM or SIGINT, unless the program handles that signal itself.

use std::ffi::{c_int, c_void};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicU64};

use super::action::{Action, Handler, die_by};
use super::watcher;

/// The process's id in the high half, so that a forked child takes no notice, and the signal in the low.
static RECEIVED: AtomicU64 = AtomicU64::new(0);
/// Two mentions of a function need not give one address.
static HANDLER: Handler = handle;

pub(crate) fn install() {
    for signal in [libc::SIGTERM, libc::SIGINT] {
        if Action::of(signal).is_default() {
            Action::calling(HANDLER, libc::SA_RESTART).set(signal);
        }
    }
}

/// It returns at once, as the interrupted code may hold a lock that the flush needs.
extern "C" fn handle(signal: c_int, _: *mut libc::siginfo_t, _: *mut c_void) {
    // A later handler, such as tokio's, calls the one before it and still means to be in charge.
    if !Action::of(signal).calls(HANDLER) {
        return;
    }
    // Who asks twice does not want to wait.
    let is_second = received().is_some();
    RECEIVED.store(u64::from(std::process::id()) << 32 | signal as u64, SeqCst);
    if is_second || !watcher::wake() {
        die_by(signal);
    }
}

fn received() -> Option<c_int> {
    let packed = RECEIVED.load(SeqCst);
    (packed >> 32 == u64::from(std::process::id())).then_some(packed as c_int)
}

/// If a signal has come, calls `flush` and then dies by that signal.
pub(crate) fn finish(flush: impl FnOnce()) {
    static FINISHING: AtomicU32 = AtomicU32::new(0);
    if let Some(signal) = received() {
        // `main` may return meanwhile. The thread that came first has a deadline, and ends both.
        while FINISHING.swap(std::process::id(), SeqCst) == std::process::id() {
            std::thread::park();
        }
        crate::sys::thread::shielded(flush);
        die_by(signal);
    }
}
