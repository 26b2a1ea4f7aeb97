//! The thread that does what a signal handler may not. It sleeps until a handler wakes it.
#![allow(unsafe_code)]

use std::ptr::null_mut;
use std::sync::OnceLock;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::Thread;

use super::action::change_mask;
use crate::sys::diagnostics::WarnOnce;
use crate::sys::fork::Inherited;
use crate::sys::thread::shielded;

/// The thread, and the id of its process. It is never freed, as a handler may be reading it.
static WATCHER: AtomicPtr<(Thread, u32)> = AtomicPtr::new(null_mut());
static ON_WAKE: OnceLock<fn()> = OnceLock::new();

/// Starts the thread, which calls `on_wake` each time that it is woken.
pub(crate) fn start(on_wake: fn()) {
    ON_WAKE.get_or_init(|| on_wake);
    restart();
}

/// Starts the thread if it is wanted and this process has none, as after a `fork`.
pub(crate) fn restart() {
    static STARTING: Inherited<()> = Inherited::new(());
    static NO_THREAD: WarnOnce = WarnOnce::new();
    let Some(&on_wake) = ON_WAKE.get().filter(|_| thread().is_none()) else { return };
    let watch = move || {
        loop {
            shielded(on_wake);
            std::thread::park();
        }
    };
    let started = shielded(|| {
        let _turn = STARTING.lock();
        if thread().is_some() {
            return Ok(());
        }
        // The program may yet block these in order to wait for them, and this thread must not take them.
        let signals = [libc::SIGTERM, libc::SIGINT, libc::SIGHUP, libc::SIGQUIT, libc::SIGCHLD];
        let signals = [&signals[..], &[libc::SIGUSR1, libc::SIGUSR2, libc::SIGALRM]].concat();
        let mask = change_mask(libc::SIG_BLOCK, &signals);
        let started = std::thread::Builder::new().name("sentry-signals".to_owned()).spawn(watch);
        // SAFETY: the mask is the one that this thread had.
        unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &mask, null_mut()) };
        let watcher = Box::new((started?.thread().clone(), std::process::id()));
        WATCHER.store(Box::into_raw(watcher), SeqCst);
        std::io::Result::Ok(())
    });
    if let Some(Err(error)) = started {
        NO_THREAD.warn(format_args!(
            "cannot start a thread ({error}), so nothing is sent on a signal or a crash for now; \
             raise the process's limit on threads"
        ));
    }
}

fn thread() -> Option<&'static Thread> {
    // SAFETY: the pointer is null, or came from a box that is never freed.
    let (thread, process) = unsafe { WATCHER.load(SeqCst).as_ref() }?;
    (*process == std::process::id()).then_some(thread)
}

/// Returns whether this process has the thread. Waking it is one atomic write and one system call.
pub(super) fn wake() -> bool {
    thread().map(Thread::unpark).is_some()
}
