//! Sends each crate's errors, traces, logs and profiles to that crate's own Sentry project.

pub mod data;

mod config;
mod protocol;
mod router;
mod stacktrace;
mod sys;
pub mod transport;

pub use config::{Config, ConfigError, ProfileLifecycle, Route, SessionMode, TraceLifecycle};
pub use router::builder::Builder;
