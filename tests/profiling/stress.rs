//! Everything that is dangerous under a signal handler, at once. `STRESS_SECONDS` sets how long.

use std::hint::black_box;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use test_support::{FakeSentry, PATIENCE, in_own_process};
use tracing::info_span;
use tracing_sentry_router::Route;

use crate::common;
use crate::support::{Library, Samples, busy, continuous, in_forked_child};

#[test]
fn allocation_thread_churn_panics_backtraces_dlopen_forks_and_restarts_do_no_harm() {
    let seconds = std::env::var("STRESS_SECONDS").map_or(3, |text| text.parse().expect("seconds"));
    let length = Duration::from_secs(seconds);
    in_own_process(|| {
        std::thread::spawn(move || {
            std::thread::sleep(length + 2 * PATIENCE);
            eprintln!("the stress run hangs");
            std::process::abort();
        });
        let sentry = FakeSentry::start();
        let own = Route::new(sentry.dsn("own")).profiles_sample_rate(1.0).traces_sample_rate(1.0);
        // Thousands of reported panics would fill the queue.
        let router = common::install(continuous(&sentry).route("own", own).capture_panics(false));
        // The standard hook would print each panic.
        std::panic::set_hook(Box::new(|panic| {
            if !panic.payload().is::<Planned>() {
                eprintln!("{panic}");
                std::process::abort();
            }
        }));

        let hazards: [&(dyn Fn() + Sync); 9] = [
            &|| drop(black_box((0..2000).map(|size| vec![0_u8; size * 37]).collect::<Vec<_>>())),
            &|| {
                let work = || {
                    info_span!(target: "own", "short").in_scope(|| busy(3, payroll::pay_everyone))
                };
                std::thread::spawn(work).join().unwrap();
            },
            &|| std::thread::spawn(|| recurse(2000)).join().unwrap(),
            &|| assert!(std::panic::catch_unwind(|| std::panic::panic_any(Planned)).is_err()),
            &|| drop(black_box(std::backtrace::Backtrace::force_capture().to_string())),
            &|| Library::load().work(),
            &|| {
                info_span!(target: "own", "long").in_scope(|| {
                    busy(40, thumbnails::render);
                    tracing::error!("failed");
                })
            },
            &|| {
                in_forked_child(|| ());
                busy(20, payroll::pay_everyone);
            },
            &|| {
                router.start_profiler();
                busy(60, payroll::pay_everyone);
                router.flush(Duration::from_millis(10));
                router.stop_profiler();
            },
        ];
        let (start, rounds) = (Instant::now(), hazards.map(|_| AtomicU64::new(0)));
        std::thread::scope(|threads| {
            for (hazard, rounds) in hazards.iter().zip(&rounds) {
                threads.spawn(move || {
                    while rounds.fetch_add(1, Relaxed) < 3 || start.elapsed() < length {
                        hazard();
                    }
                });
            }
        });
        common::flush(&router);

        let samples = ["app", "payroll", "own"].map(|to| Samples::sent_to(&sentry, to).0.len());
        eprintln!("rounds: {rounds:?}; samples: {samples:?}");
        assert!(samples.iter().all(|&count| count > 0));
    })
    .inspect(|stderr| print!("{stderr}"));
}

struct Planned;

/// Deeper than a sample can hold.
fn recurse(depth: u32) {
    if depth == 0 {
        busy(1, thumbnails::render)
    } else {
        recurse(black_box(depth - 1))
    }
    black_box(());
}
