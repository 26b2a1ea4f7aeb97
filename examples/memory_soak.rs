//! Logs ten million records for a dead server, and checks that memory stays flat.
//!
//! ```sh
//! cargo run --release --example memory_soak [RECORDS]
//! ```
//!
//! It reads `/proc`, so it needs Linux.

use std::process::ExitCode;
use std::time::Instant;

use test_support::FakeSentry;
use tracing_sentry_router::{Category, Router, SentryLayer};
use tracing_subscriber::{prelude::*, registry};

const RECORDS_PER_REQUEST: u64 = 10;
const ALLOWED_MEGABYTES: f64 = 64.0;

/// Three spans, six logs that are also breadcrumbs, and an error with a stack trace.
fn request(number: u64) {
    let _request = tracing::info_span!("request", number, user.id = number % 1000).entered();
    for step in ["load", "store"] {
        let _step = tracing::info_span!("step", step).entered();
        (0..3).for_each(|row| tracing::info!(row, number, "handled a row"));
    }
    tracing::error!(number, "request {number} failed");
}

fn megabytes(field: &str) -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").expect("Linux's /proc");
    let value = status.lines().find_map(|line| line.strip_prefix(field)?.strip_suffix("kB"));
    value.and_then(|text| text.trim().parse::<f64>().ok()).expect("a size") * 1024.0 / 1e6
}

fn main() -> ExitCode {
    let Ok(records) = std::env::args().nth(1).map_or(Ok(10_000_000), |text| text.parse::<u64>())
    else {
        eprintln!("usage: memory_soak [RECORDS]");
        return ExitCode::FAILURE;
    };
    let dead = FakeSentry::down();
    // Backpressure would soon spare the queue most of the traces.
    let router = Router::builder()
        .fallback(dead.dsn("soak"))
        .traces_sample_rate(1.0)
        .log_filter("info")
        .enable_backpressure_handling(false)
        .build()
        .expect("a valid configuration");
    registry().with(SentryLayer::routed(&router)).init();

    let (idle, began) = (megabytes("VmRSS:"), Instant::now());
    let per_tenth = records / RECORDS_PER_REQUEST / 10;
    println!("idle: {idle:.1} MB\n   records  seconds  MB above idle");
    // The kernel's own high-water mark can lag behind what it has reported.
    let mut highest = 0.0_f64;
    for tenth in 1..=10 {
        ((tenth - 1) * per_tenth..tenth * per_tenth).for_each(request);
        let (done, seconds) =
            (tenth * per_tenth * RECORDS_PER_REQUEST, began.elapsed().as_secs_f64());
        let above_idle = megabytes("VmRSS:") - idle;
        highest = highest.max(above_idle);
        println!("{done:>10} {seconds:>8.1} {above_idle:>14.1}");
    }
    router.flush(std::time::Duration::from_secs(5));

    let (peak, stats) = (highest.max(megabytes("VmHWM:") - idle), router.stats().remove(0));
    println!("peak: {peak:.1} MB above idle\n{stats}");
    assert_eq!(stats.queued(Category::Error) + stats.dropped(Category::Error), 10 * per_tenth);
    ExitCode::from(u8::from(peak >= ALLOWED_MEGABYTES))
}
