//! The names and contents of spool files.
#![no_main]

use tracing_sentry_router::transport::invariants::check_spool_file;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    check_spool_file(input);
});
