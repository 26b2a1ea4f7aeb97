//! `X-Sentry-Rate-Limits` and `Retry-After`.
#![no_main]

use tracing_sentry_router::transport::invariants::check_rate_limits;

libfuzzer_sys::fuzz_target!(|input: &str| check_rate_limits(input));
