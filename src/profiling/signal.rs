//! The signal handler, and the choice of a signal that the host does not use.
//!
//! It is a real-time signal, not `SIGPROF`, so that another profiler can start and stop beside us.
//! The handler is never removed: a signal on its way would then end the process.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};
use std::mem::zeroed;
use std::ptr::{null, null_mut};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicPtr, Ordering};

use super::claim::Claimable;
use super::ring::{Moment, Ring};
use super::threads;
use super::unwind::{Cache, Tables};
use crate::protocol::Timestamp;

type Walker = (Arc<Tables>, Cache);

/// All that a handler touches, allocated before it can run.
pub(super) struct Workspace {
    pub(super) ring: Ring,
    /// One for each handler that may run at once.
    walkers: Box<[Claimable<Walker>]>,
    pub(super) has_lost_samples: AtomicBool,
}

static WORKSPACE: AtomicPtr<Workspace> = AtomicPtr::new(null_mut());

impl Workspace {
    /// Makes the workspace that handlers use from now on. It is never freed.
    pub(super) fn install(tables: &Arc<Tables>) -> &'static Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let walker = |_| Claimable::new((Arc::clone(tables), Cache::new_in()));
        let workspace: &Self = Box::leak(Box::new(Self {
            // A second's worth, which is ten rounds of the thread that empties it.
            ring: Ring::new((cores * 101).clamp(512, 4096)),
            walkers: (0..(cores * 2).clamp(8, 64)).map(walker).collect(),
            has_lost_samples: AtomicBool::new(false),
        }));
        WORKSPACE.store(std::ptr::from_ref(workspace).cast_mut(), Ordering::Release);
        workspace
    }

    pub(super) fn use_tables(&self, tables: &Arc<Tables>) {
        for walker in &self.walkers {
            while walker.try_with(|(old, _)| *old = Arc::clone(tables)).is_none() {
                std::thread::sleep(std::time::Duration::from_micros(100));
            }
        }
    }

    fn record(&self, moment: Moment, context: &libc::mcontext_t) {
        let walk = |(tables, cache): &mut Walker| {
            self.ring.push(moment, |addresses| tables.walk(context, cache, addresses))
        };
        if self.walkers.iter().find_map(|walker| walker.try_with(walk)) != Some(true) {
            self.has_lost_samples.store(true, Ordering::Relaxed);
        }
    }
}

/// How the kernel lays out a timer's `siginfo_t` on 64-bit systems.
#[repr(C)]
struct TimerInfo {
    _signal: c_int,
    _errno: c_int,
    code: c_int,
    _padding: c_int,
    _timer: c_int,
    overrun: c_int,
    value: usize,
}

/// Allocates nothing, waits for nothing and uses no thread-local of ours.
extern "C" fn handle(_: c_int, info: *const TimerInfo, context: *mut c_void) {
    // SAFETY: with `SA_SIGINFO` both arguments are valid during the call, and a workspace lives for
    // ever. They may be null if a later handler of the host's passes the signal on.
    let valid = unsafe {
        let context = context.cast::<libc::ucontext_t>();
        let machine = (!context.is_null()).then(|| &(*context).uc_mcontext);
        (info.as_ref(), machine, WORKSPACE.load(Ordering::Acquire).as_ref())
    };
    let (Some(info), Some(context), Some(workspace)) = valid else { return };
    if info.code != libc::SI_TIMER {
        return;
    }
    // SAFETY: `errno` is this thread's own, and `gettid` cannot fail.
    let (errno, thread_id) =
        unsafe { (*libc::__errno_location(), libc::syscall(libc::SYS_gettid)) };
    let thread_id = thread_id as u32;
    if let Some(tag) = threads::tag_in(info.value, thread_id) {
        let missed = info.overrun.try_into().unwrap_or(0);
        let time = Timestamp(crate::sys::clock::unix_micros_in_handler());
        workspace.record(Moment { time, thread_id, tag, missed }, context);
    }
    // SAFETY: as above.
    unsafe { *libc::__errno_location() = errno };
}

fn our_handler() -> libc::sighandler_t {
    // Two mentions of a function need not give one address.
    static HANDLER: extern "C" fn(c_int, *const TimerInfo, *mut c_void) = handle;
    HANDLER as libc::sighandler_t
}

fn handler_of(signal: c_int) -> Option<libc::sighandler_t> {
    // SAFETY: a `sigaction` is valid when zeroed, and with no new action the call only fills it.
    unsafe {
        let mut action: libc::sigaction = zeroed();
        (libc::sigaction(signal, null(), &mut action) == 0).then_some(action.sa_sigaction)
    }
}

pub(super) fn is_ours(signal: c_int) -> bool {
    handler_of(signal) == Some(our_handler())
}

/// A signal that has our handler. One that the host handles or ignores is left alone, and so is one
/// that it blocks, which it may be reading with `sigwait` or `signalfd`.
pub(super) fn claim() -> Option<c_int> {
    // SAFETY: the sets and the action are valid when zeroed, and `handle` fits `SA_SIGINFO`.
    unsafe {
        let mut blocked = zeroed();
        libc::pthread_sigmask(libc::SIG_BLOCK, null(), &mut blocked);
        let mut action: libc::sigaction = zeroed();
        action.sa_sigaction = our_handler();
        // Not `SA_ONSTACK`: the alternate stack of a Rust thread is too small to unwind on.
        action.sa_flags = libc::SA_SIGINFO | libc::SA_RESTART;
        libc::sigfillset(&mut action.sa_mask);
        // Programs count up from the lowest, and Valgrind keeps the highest.
        (libc::SIGRTMIN()..libc::SIGRTMAX()).rev().find(|&signal| {
            libc::sigismember(&blocked, signal) == 0
                && (is_ours(signal)
                    || handler_of(signal) == Some(libc::SIG_DFL)
                        && libc::sigaction(signal, &action, null_mut()) == 0)
        })
    }
}
