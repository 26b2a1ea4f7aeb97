//! Sets a signal's handler, and passes a signal on. All of it is safe inside a handler.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};
use std::mem::{transmute, zeroed};
use std::ptr::{null, null_mut};

pub(super) type Handler = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);

/// What the process does on a signal.
#[derive(Clone, Copy)]
pub(super) struct Action(libc::sigaction);

impl Action {
    pub(super) fn of(signal: c_int) -> Self {
        let mut action = Self::by_default();
        // SAFETY: with no new action, the call only fills the old one.
        unsafe { libc::sigaction(signal, null(), &mut action.0) };
        action
    }

    pub(super) fn by_default() -> Self {
        // SAFETY: a zeroed `sigaction` is valid, and means `SIG_DFL`.
        Self(unsafe { zeroed() })
    }

    pub(super) fn calling(handler: Handler, flags: c_int) -> Self {
        let mut action = Self::by_default();
        action.0.sa_sigaction = handler as libc::sighandler_t;
        action.0.sa_flags = (libc::SA_SIGINFO | flags) as _;
        action
    }

    pub(super) fn set(&self, signal: c_int) {
        // SAFETY: the action came from the system, or its handler fits `SA_SIGINFO`.
        unsafe { libc::sigaction(signal, &self.0, null_mut()) };
    }

    pub(super) fn is_default(&self) -> bool {
        self.0.sa_sigaction == libc::SIG_DFL
    }

    pub(super) fn is_ignored(&self) -> bool {
        self.0.sa_sigaction == libc::SIG_IGN
    }

    pub(super) fn calls(&self, handler: Handler) -> bool {
        self.0.sa_sigaction == handler as libc::sighandler_t
    }

    /// Does what the system would have done with a fatal signal, had this action been in force.
    /// The arguments must be those that a handler was given.
    pub(super) fn pass_on(&self, signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
        let (handler, flags) = (self.0.sa_sigaction, self.0.sa_flags as c_int);
        let is_handled = !self.is_default() && !self.is_ignored();
        if !is_handled || flags & libc::SA_RESETHAND as c_int != 0 {
            Self::by_default().set(signal);
        }
        if is_handled {
            // SAFETY: the system gave us this handler, and its flags tell which arguments it takes.
            unsafe {
                if flags & libc::SA_SIGINFO as c_int == 0 {
                    transmute::<libc::sighandler_t, extern "C" fn(c_int)>(handler)(signal);
                } else {
                    transmute::<libc::sighandler_t, Handler>(handler)(signal, info, context);
                }
            }
        }
        // A handler gives up by restoring the default. The signal is held until ours has returned,
        // so that a core dump shows the fault and not the handler.
        if Self::of(signal).is_default() {
            change_mask(libc::SIG_BLOCK, &[signal]);
            // SAFETY: `raise` takes no pointer.
            unsafe { libc::raise(signal) };
        }
    }
}

/// Blocks or unblocks signals on this thread, and returns the mask that it had.
pub(super) fn change_mask(how: c_int, signals: &[c_int]) -> libc::sigset_t {
    // SAFETY: both sets are valid when zeroed, and outlive the calls.
    unsafe {
        let (mut set, mut earlier) = (zeroed(), zeroed());
        libc::sigemptyset(&mut set);
        signals.iter().for_each(|&signal| _ = libc::sigaddset(&mut set, signal));
        libc::pthread_sigmask(how, &set, &mut earlier);
        earlier
    }
}

/// Ends the process now, as this signal does by default.
pub(super) fn die_by(signal: c_int) -> ! {
    Action::by_default().set(signal);
    change_mask(libc::SIG_UNBLOCK, &[signal]);
    // SAFETY: neither call takes a pointer.
    unsafe {
        libc::raise(signal);
        // The first process of a container cannot be killed by its own signals.
        libc::_exit(128 + signal)
    }
}
