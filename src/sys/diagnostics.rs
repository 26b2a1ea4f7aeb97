//! The crate's own messages. They go to stderr: through `tracing` they would come back to us.

use std::fmt::Display;
use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};

/// Writes one line to stderr. Unlike `eprintln!`, it does not panic when stderr is closed.
pub(crate) fn say(message: impl Display) {
    let _ = std::io::stderr().write_all(format!("tracing-sentry-router: {message}\n").as_bytes());
}

/// A warning that is given only the first time.
#[derive(Debug, Default)]
pub(crate) struct WarnOnce(AtomicBool);

impl WarnOnce {
    pub(crate) const fn new() -> Self {
        Self(AtomicBool::new(false))
    }

    pub(crate) fn is_given(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    pub(crate) fn warn(&self, message: impl Display) {
        if !self.is_given() && !self.0.swap(true, Ordering::Relaxed) {
            say(format_args!("warning: {message}"));
        }
    }
}
