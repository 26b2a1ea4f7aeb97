//! Measures what continuous profiling costs CPU-bound work, and whether its memory stays flat.
//! Exits with an error if the overhead reaches 2% or memory grows.
//!
//! ```sh
//! cargo run --release --example profiler_overhead
//! ```
//!
//! Costs are the CPU time of the whole process, background threads included, so they hold on a busy
//! machine. Rounds with and without the profiler alternate, and the median of their ratios counts.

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

    use tracing::info_span;
    use tracing_sentry_router::transport::{Request, Response, Transport};
    use tracing_sentry_router::{Builder, Category, Router, SentryLayer};
    use tracing_subscriber::prelude::*;

    const PAIRS: usize = 31;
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
        let minutes = std::env::args().nth(1).map_or(4, |text| text.parse().expect("minutes"));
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

    /// Runs `work` with a subscriber for `router`.
    fn under(router: &Router, work: impl FnOnce()) {
        let subscriber = tracing_subscriber::registry().with(SentryLayer::routed(router));
        tracing::subscriber::with_default(subscriber, work);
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

    /// The CPU time that a round takes in all, and on other threads than this one.
    fn round(router: &Router) -> (f64, f64) {
        let before = cpu_times();
        under(router, || work(30, 20_000));
        assert!(router.flush(Duration::from_secs(60)));
        let [process, thread] = cpu_times();
        (process - before[0], process - before[0] - (thread - before[1]))
    }

    fn overhead() -> f64 {
        let plain = routes().build().expect("valid routes");
        let profiled = routes().profile_session_sample_rate(1.0).build().expect("valid routes");
        let (mut ratios, mut background) = (Vec::new(), Vec::new());
        for pair in 0..=PAIRS {
            let (without, _) = round(&plain);
            profiled.start_profiler();
            let (with, elsewhere) = round(&profiled);
            profiled.stop_profiler();
            if pair == 0 {
                println!(
                    "first round, with debug information to read: {:.0} ms in the background",
                    elsewhere * 1e3
                );
            } else {
                ratios.push(with / without - 1.0);
                background.push(elsewhere / without);
            }
            // The timers run on for a second after the profiler stops.
            std::thread::sleep(Duration::from_millis(1500));
        }
        assert!(chunks_sent(&profiled) > 2 * PAIRS as u64, "the profiler did not run");
        ratios.sort_by(f64::total_cmp);
        background.sort_by(f64::total_cmp);
        let [low, median, high] = [1, 2, 3].map(|quarter| 100.0 * ratios[PAIRS * quarter / 4]);
        println!(
            "overhead: {median:.2}% (quartiles {low:.2}% and {high:.2}%); background threads alone: {:.2}%",
            100.0 * background[PAIRS / 2]
        );
        median / 100.0
    }

    fn chunks_sent(router: &Router) -> u64 {
        router.stats().iter().map(|project| project.sent(Category::ProfileChunk)).sum()
    }

    /// How much higher the peak of resident memory is in the last minute than in the second, in KiB.
    fn memory_growth(minutes: u32) -> u64 {
        let router = routes().profile_session_sample_rate(1.0).build().expect("valid routes");
        router.start_profiler();
        let peaks: Vec<u64> = (1..=minutes.max(3))
            .map(|minute| {
                let (start, mut peak) = (Instant::now(), 0);
                while start.elapsed() < Duration::from_secs(60) {
                    under(&router, || work(30, 2000));
                    peak = resident_kib().max(peak);
                }
                println!(
                    "minute {minute}: at most {peak} KiB, {} chunks sent",
                    chunks_sent(&router)
                );
                peak
            })
            .collect();
        peaks[peaks.len() - 1].saturating_sub(peaks[1])
    }

    fn resident_kib() -> u64 {
        let status = std::fs::read_to_string("/proc/self/status").expect("/proc is mounted");
        let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).expect("RssAnon");
        line.trim().trim_end_matches(" kB").parse().expect("a number")
    }
}
