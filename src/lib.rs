//! Sends each crate's errors, traces, logs and profiles to that crate's own Sentry project.

pub mod data;

mod config;
#[cfg(all(
    feature = "profiling",
    target_os = "linux",
    any(target_arch = "x86_64", target_arch = "aarch64")
))]
mod profiling;
mod protocol;
mod router;
mod stacktrace;
mod sys;
pub mod transport;

pub use config::{Config, ConfigError, ProfileLifecycle, Route, SessionMode, TraceLifecycle};
pub use protocol::outcome::{Category, Reason};
pub use router::builder::Builder;
pub use transport::stats::ProjectStats;
pub use transport::verify::{VerifyError, VerifyErrorKind};
