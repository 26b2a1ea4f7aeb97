//! Spans under a wall clock that jumps. This binary replaces `clock_gettime`.
#![cfg(target_os = "linux")]
#![allow(unsafe_code)]

mod common;

use std::cell::Cell;
use std::time::SystemTime;

use test_support::FakeSentry;
use tracing::info_span;

use crate::common::{run, shop};

thread_local! {
    static SECONDS_BACK: Cell<libc::time_t> = const { Cell::new(0) };
}

#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(
    clock: libc::clockid_t,
    time: *mut libc::timespec,
) -> libc::c_int {
    // SAFETY: callers pass a valid `timespec`, as they would to the C library.
    unsafe {
        let result = libc::syscall(libc::SYS_clock_gettime, clock, time);
        if result == 0 && clock == libc::CLOCK_REALTIME {
            (*time).tv_sec -= SECONDS_BACK.get();
        }
        result as libc::c_int
    }
}

#[test]
fn no_span_ends_before_it_starts_however_short_it_is_or_the_clock_steps() {
    let sentry = FakeSentry::start();
    let step_back = || SECONDS_BACK.set(SECONDS_BACK.get() + 3600);
    let before = SystemTime::now();
    run(shop(&sentry).traces_sample_rate(1.0), || {
        let _request = info_span!("request").entered();
        info_span!("child").in_scope(step_back);
        info_span!(target: "billing", "crossing").in_scope(step_back);
        (0..900).for_each(|_| drop(info_span!("instant")));
    });
    assert!(SystemTime::now() < before, "the clock did step back");

    let transactions =
        [sentry.project("app").transactions(), sentry.project("billing").transactions()].concat();
    let spans: Vec<_> = transactions
        .iter()
        .flat_map(|root| root["spans"].as_array().unwrap().iter().chain([root]))
        .collect();
    assert_eq!(spans.len(), 903);
    for span in spans {
        let duration =
            span["timestamp"].as_f64().unwrap() - span["start_timestamp"].as_f64().unwrap();
        assert!((0.0..3000.0).contains(&duration), "{span}");
    }
}

#[test]
fn after_a_suspend_the_spans_of_an_open_root_are_dated_by_the_wall_clock() {
    let sentry = FakeSentry::start();
    let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64();
    let mut woken = 0.0;
    SECONDS_BACK.set(3600);
    run(shop(&sentry).traces_sample_rate(1.0), || {
        let _request = info_span!("request").entered();
        // The wall clock goes on through a suspend, and the monotonic one does not.
        SECONDS_BACK.set(0);
        woken = now();
        drop(info_span!("after"));
    });
    let root = &sentry.project("app").transactions()[0];
    for time in [&root["timestamp"], &root["spans"][0]["start_timestamp"]] {
        assert!(time.as_f64().unwrap() >= woken - 0.001, "{root}");
    }
}
