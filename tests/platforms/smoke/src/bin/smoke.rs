//! Does what its argument names, with no guard. `check.py` sets its variables and reads its data.

use std::hint::black_box;
use std::time::{Duration, Instant};

use tracing::{error, info_span};
use tracing_sentry_router::{Router, SentryLayer};
use tracing_subscriber::prelude::*;

fn main() {
    let dsn = std::env::var("LEDGER_DSN").expect("LEDGER_DSN is set");
    let builder = Router::builder().route("ledger", ledger::sentry_route(&dsn)).env();
    let router = builder.build().expect("a valid configuration");
    tracing_subscriber::registry().with(SentryLayer::routed(&router)).init();

    match std::env::args().nth(1).as_deref() {
        Some("route") => info_span!("request").in_scope(|| {
            ledger::post();
            error!("order abandoned");
        }),
        Some("panic") => _ = black_box(ledger::split(100)),
        Some("exit") => {
            error!("giving up");
            std::process::exit(3);
        }
        Some("flush-and-exit") => {
            error!("giving up");
            router.flush(Duration::from_secs(60));
            std::process::exit(3);
        }
        Some("profile") => info_span!("work").in_scope(work_in_libc),
        _ => {}
    }
}

/// Spends its time printing and allocating in the C library, several calls deep.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
#[inline(never)]
fn work_in_libc() {
    use std::ffi::{c_char, c_int};

    unsafe extern "C" {
        fn snprintf(out: *mut c_char, size: usize, format: *const c_char, ...) -> c_int;
    }
    let (start, mut text) = (Instant::now(), [0; 400]);
    while start.elapsed() < Duration::from_secs(3) {
        for size in 1..200 {
            // SAFETY: the size is the buffer's, and the format takes one double.
            unsafe { snprintf(text.as_mut_ptr(), text.len(), c"%f".as_ptr(), 1e30_f64) };
            black_box(vec![0_u8; size * 64]);
        }
    }
}

#[cfg(not(target_os = "linux"))]
fn work_in_libc() {
    black_box(Instant::now());
}
