//! What the profiler must not do to the program that it runs in.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::ffi::c_int;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use test_support::{FakeSentry, in_own_process};
use tracing::info_span;
use tracing_sentry_router::Router;

use crate::common::{self, flush, only};
use crate::support::{
    Library, Samples, busy, continuous, in_forked_child, timers, wait_until, wait_until_sampled,
};

fn started(sentry: &FakeSentry) -> Router {
    let router = common::install(continuous(sentry));
    router.start_profiler();
    wait_until_sampled();
    router
}

#[track_caller]
fn assert_still_samples(sentry: &FakeSentry, router: &Router) {
    busy(200, thumbnails::render);
    flush(router);
    assert!(Samples::sent_to(sentry, "thumbnails").count("thumbnails::") >= 10);
}

static HOST_SIGNALS: AtomicUsize = AtomicUsize::new(0);

/// Gives `signal` a handler of the host's, and returns a check that it still has it.
fn handle(signal: c_int) -> impl Fn() {
    extern "C" fn count(_: c_int) {
        HOST_SIGNALS.fetch_add(1, SeqCst);
    }
    let handler = count as extern "C" fn(c_int) as libc::sighandler_t;
    // SAFETY: the handler only touches an atomic.
    let install = move || unsafe { libc::signal(signal, handler) };
    install();
    move || assert_eq!(install(), handler, "signal {signal} was taken over")
}

#[test]
fn sleeping_and_blocking_calls_are_never_interrupted() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        let router = started(&sentry);
        let pause = libc::timespec { tv_sec: 0, tv_nsec: 300_000 };
        std::thread::scope(|threads| {
            threads.spawn(|| busy(1000, payroll::pay_everyone));
            for _ in 0..500 {
                busy(1, thumbnails::render);
                // Neither is restarted after a signal, whatever the handler's flags.
                // SAFETY: `pause` is only read, and there are no descriptors to poll.
                unsafe {
                    assert_eq!(libc::nanosleep(&pause, std::ptr::null_mut()), 0);
                    assert_eq!(libc::poll(std::ptr::null_mut(), 0, 1), 0);
                }
            }
        });
        assert_still_samples(&sentry, &router);
    });
}

#[test]
fn signals_that_the_host_handles_are_left_to_it() {
    in_own_process(|| {
        let checks = [libc::SIGPROF, libc::SIGRTMAX(), libc::SIGRTMAX() - 1].map(handle);
        let sentry = FakeSentry::start();
        assert_still_samples(&sentry, &started(&sentry));
        assert_eq!(HOST_SIGNALS.load(SeqCst), 0);
        checks.iter().for_each(|check| check());
    });
}

#[test]
fn a_signal_that_the_host_takes_later_is_given_up() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        let router = started(&sentry);
        let ours = format!("signal: {}/", libc::SIGRTMAX() - 1);
        assert!(timers().contains(&ours));
        let check = handle(libc::SIGRTMAX() - 1);
        wait_until(|| !timers().contains(&ours));

        let before = HOST_SIGNALS.load(SeqCst);
        assert_still_samples(&sentry, &router);
        assert_eq!(HOST_SIGNALS.load(SeqCst), before);
        check();
    });
}

#[test]
fn with_no_signal_free_there_is_one_warning() {
    let stderr = in_own_process(|| {
        let checks: Vec<_> = (libc::SIGRTMIN()..=libc::SIGRTMAX()).map(handle).collect();
        let sentry = FakeSentry::start();
        let router = common::install(continuous(&sentry));
        router.start_profiler();
        wait_until(has_profiler_thread);
        busy(300, payroll::pay_everyone);
        router.stop_profiler();
        wait_until(|| !has_profiler_thread());
        assert_eq!(HOST_SIGNALS.load(SeqCst), 0);
        checks.iter().for_each(|check| check());
    });
    if let Some(stderr) = stderr {
        assert_eq!(stderr.matches("every real-time signal").count(), 1, "{stderr}");
    }
}

fn has_profiler_thread() -> bool {
    let threads = std::fs::read_dir("/proc/self/task").unwrap().flatten();
    let mut names = threads.flat_map(|thread| std::fs::read_to_string(thread.path().join("comm")));
    names.any(|name| name.trim() == "sentry-profiler")
}

#[test]
fn timers_go_with_their_threads_and_all_goes_once_nothing_is_profiled() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        let router = started(&sentry);
        let count = || timers().matches("ID:").count();
        for _ in 0..200 {
            std::thread::spawn(|| drop(info_span!("short").entered())).join().unwrap();
        }
        wait_until(|| count() < 20);

        router.stop_profiler();
        wait_until(|| count() == 0 && !has_profiler_thread());
        router.start_profiler();
        wait_until_sampled();
        assert_still_samples(&sentry, &router);
    });
}

#[test]
fn a_forked_child_sends_only_its_own_samples() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        let router = started(&sentry);
        info_span!(target: "payroll", "pay").in_scope(|| busy(200, payroll::pay_everyone));
        // Leaves no symbolication under way, which would cost the child its names.
        flush(&router);
        busy(5, payroll::pay_everyone);
        in_forked_child(|| {
            assert_eq!(timers(), "");
            router.start_profiler();
            wait_until_sampled();
            info_span!(target: "thumbnails", "render").in_scope(|| busy(200, thumbnails::render));
            flush(&router);
        });

        let [parent, child] =
            ["payroll", "thumbnails"].map(|to| only(sentry.project(to).payloads("profile_chunk")));
        assert_ne!(parent["profiler_id"], child["profiler_id"]);
        let [parent, child] = [parent, child].map(|chunk| Samples::of(&[chunk]));
        assert!(child.0.len() >= 10 && parent.threads().is_disjoint(&child.threads()));
    });
}

#[test]
fn stacks_are_followed_through_a_library_that_is_loaded_later() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        let router = started(&sentry);
        let library = Library::load();
        busy(800, || library.work());
        drop(library);
        flush(&router);

        let samples = Samples::sent_to(&sentry, "app").0;
        let is_inside = |functions: &[String]| {
            // It has a name only if it was loaded before the first symbolication.
            (functions[0].is_empty() || functions[0].contains("b64_ntop"))
                && functions.iter().any(|name| name.ends_with("Library::work"))
        };
        assert!(samples.iter().filter(|sample| is_inside(&sample.functions)).count() >= 20);
    });
}

/// Counts what a watched thread allocates or frees while `SIGUSR2` is blocked, as it is only in the
/// profiler's handler.
struct Watchful;

#[global_allocator]
static ALLOCATOR: Watchful = Watchful;

thread_local! {
    static CALLS_IN_HANDLER: Cell<Option<usize>> = const { Cell::new(None) };
}

/// Tells whether this thread has `SIGUSR2` blocked, and then blocks it if asked to.
fn mask(block: bool) -> bool {
    // SAFETY: the sets are valid when zeroed, and are only read or filled.
    unsafe {
        let (mut change, mut before) = (std::mem::zeroed(), std::mem::zeroed());
        if block {
            libc::sigaddset(&mut change, libc::SIGUSR2);
        }
        libc::pthread_sigmask(libc::SIG_BLOCK, &change, &mut before);
        libc::sigismember(&before, libc::SIGUSR2) == 1
    }
}

fn note_call() {
    CALLS_IN_HANDLER.set(CALLS_IN_HANDLER.get().map(|calls| calls + usize::from(mask(false))));
}

// SAFETY: it passes every call on to the system's allocator.
unsafe impl GlobalAlloc for Watchful {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        note_call();
        // SAFETY: the caller keeps the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        note_call();
        // SAFETY: the caller keeps the same contract.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[test]
fn the_handler_never_allocates() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        let router = started(&sentry);
        CALLS_IN_HANDLER.set(Some(0));
        assert_still_samples(&sentry, &router);
        assert_eq!(CALLS_IN_HANDLER.get(), Some(0));

        mask(true);
        drop(std::hint::black_box(Box::new(1)));
        assert_eq!(CALLS_IN_HANDLER.get(), Some(2), "the count cannot see an allocation");
    });
}
