//! Measures what continuous profiling costs CPU-bound work, and whether its memory stays flat.
//! Exits with an error if the overhead reaches 2% or memory grows.
//!
//! ```sh
//! cargo run --release --example profiler_overhead
//! ```
//!
//! An argument sets the minutes of the memory run: 10 by default, and 0 for none.
//!
//! Costs are CPU time, so they hold on a busy machine. Its speed still drifts, so short slices of
//! work alternate: one profiled, and one under a router with no profiler and with signals blocked.

#[cfg(not(target_os = "linux"))]
fn main() {
    eprintln!("the profiler runs only on Linux");
}

#[cfg(target_os = "linux")]
fn main() -> std::process::ExitCode {
    linux::main()
}

#[cfg(target_os = "linux")]
mod linux {
    use std::process::ExitCode;
    use std::time::{Duration, Instant};

    use tracing::dispatcher::with_default;
    use tracing::{Dispatch, info_span};
    use tracing_sentry_router::transport::{Request, Response, Transport};
    use tracing_sentry_router::{Builder, Category, Router, SentryLayer};
    use tracing_subscriber::prelude::*;

    const PAIRS: usize = 800;
    const MAX_OVERHEAD: f64 = 0.02;
    const MAX_GROWTH_KIB: u64 = 512;

    /// Accepts everything and keeps nothing, so that the memory measured is the client's.
    struct Sink;

    impl Transport for Sink {
        fn send(&self, _: &Request<'_>) -> std::io::Result<Response> {
            Ok(Response::new(200))
        }
    }

    pub fn main() -> ExitCode {
        let minutes = std::env::args().nth(1).map_or(10, |text| text.parse().expect("minutes"));
        let is_cheap = overhead() < MAX_OVERHEAD;
        let is_flat = minutes == 0 || memory_growth(minutes) <= MAX_GROWTH_KIB;
        if is_cheap && is_flat { ExitCode::SUCCESS } else { ExitCode::FAILURE }
    }

    fn routes() -> Builder {
        Router::builder()
            .route("payroll", "https://key@sentry.invalid/1")
            .route("thumbnails", "https://key@sentry.invalid/2")
            .transport(Sink)
    }

    fn subscriber(router: &Router) -> Dispatch {
        tracing_subscriber::registry().with(SentryLayer::routed(router)).into()
    }

    /// Calls the two crates in their spans, 30 frames down.
    fn work(depth: u32, calls: u32) {
        if depth > 0 {
            work(std::hint::black_box(depth - 1), calls);
            return std::hint::black_box(());
        }
        for _ in 0..calls {
            info_span!(target: "payroll", "pay").in_scope(payroll::pay_everyone);
            info_span!(target: "thumbnails", "render").in_scope(thumbnails::render);
        }
    }

    /// The CPU time of the process and of this thread, in seconds.
    #[allow(unsafe_code)]
    fn cpu_times() -> [f64; 2] {
        [libc::CLOCK_PROCESS_CPUTIME_ID, libc::CLOCK_THREAD_CPUTIME_ID].map(|clock| {
            let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
            // SAFETY: the call only fills `time`.
            unsafe { libc::clock_gettime(clock, &mut time) };
            time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
        })
    }

    /// This thread's CPU time for one slice of work, with all signals blocked or with none.
    #[allow(unsafe_code)]
    fn slice(subscriber: &Dispatch, mask: libc::c_int) -> f64 {
        let [_, before] = cpu_times();
        // SAFETY: the set is valid when zeroed, and only this thread's mask changes.
        unsafe {
            let mut all = std::mem::zeroed();
            libc::sigfillset(&mut all);
            libc::pthread_sigmask(mask, &all, std::ptr::null_mut());
        }
        with_default(subscriber, || work(30, 1000));
        cpu_times()[1] - before
    }

    fn overhead() -> f64 {
        let router = routes().profile_session_sample_rate(1.0).build().expect("valid routes");
        let plain = subscriber(&routes().build().expect("valid routes"));
        let profiled = subscriber(&router);
        // The ratio of each pair, and the CPU time of this thread and of all others.
        let run = |pairs: usize| {
            let before = cpu_times();
            let pair = |_| {
                let without = slice(&plain, libc::SIG_BLOCK);
                slice(&profiled, libc::SIG_UNBLOCK) / without
            };
            let ratios: Vec<f64> = (0..pairs).map(pair).collect();
            assert!(router.flush(Duration::from_secs(60)));
            let [process, thread] = [0, 1].map(|clock| cpu_times()[clock] - before[clock]);
            (ratios, thread, process - thread)
        };
        router.start_profiler();
        let (.., first) = run(10);
        println!("starting, with debug information to read: {:.0} ms", first * 1e3);
        let (mut ratios, thread, others) = run(PAIRS);
        router.stop_profiler();
        assert!(chunks_sent(&router) >= 4, "the profiler did not run");

        ratios.sort_by(f64::total_cmp);
        let [low, median, high] = [1, 2, 3].map(|quarter| ratios[PAIRS * quarter / 4] - 1.0);
        // A blocked signal still yields its samples later, so the background works for both halves.
        let (background, percent) =
            (others / thread, |share: f64| format!("{:.2}%", 100.0 * share));
        println!(
            "in the thread: {} (quartiles {} and {})",
            percent(median),
            percent(low),
            percent(high)
        );
        println!("in the background: {}", percent(background));
        println!("overhead: {}", percent(median + background));
        median + background
    }

    fn chunks_sent(router: &Router) -> u64 {
        router.stats().iter().map(|project| project.sent(Category::ProfileChunk)).sum()
    }

    /// How much higher the peak of resident memory is in the last minute than halfway, in KiB.
    /// The first half is for the symbol caches to fill.
    fn memory_growth(minutes: u32) -> u64 {
        let router = routes().profile_session_sample_rate(1.0).build().expect("valid routes");
        let subscriber = subscriber(&router);
        router.start_profiler();
        let peaks: Vec<u64> = (1..=minutes.max(3))
            .map(|minute| {
                let (start, mut peak) = (Instant::now(), 0);
                while start.elapsed() < Duration::from_secs(60) {
                    with_default(&subscriber, || work(30, 2000));
                    peak = resident_kib().max(peak);
                }
                println!(
                    "minute {minute}: at most {peak} KiB, {} chunks sent",
                    chunks_sent(&router)
                );
                peak
            })
            .collect();
        peaks[peaks.len() - 1].saturating_sub(peaks[(peaks.len() - 1) / 2])
    }

    fn resident_kib() -> u64 {
        let status = std::fs::read_to_string("/proc/self/status").expect("/proc is mounted");
        let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).expect("RssAnon");
        line.trim().trim_end_matches(" kB").parse().expect("a number")
    }
}
