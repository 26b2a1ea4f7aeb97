//! Sends each crate's errors, traces, logs and profiles to that crate's own Sentry project.

pub mod data;
#[cfg(feature = "testing")]
pub mod testing;
pub mod transport;

mod client;
mod config;
mod context;
#[cfg(feature = "tower")]
mod integrations;
mod layer;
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

pub use config::{Config, ConfigError, ProfileLifecycle, Route, SessionMode, TraceLifecycle};
#[cfg(feature = "tower")]
pub use integrations::tower;
pub use layer::SentryLayer;
pub use layer::calls::{
    add_attachment, add_breadcrumb, last_event_id, set_context, set_flag, set_tag, set_user,
};
pub use layer::headers::TraceHeaders;
pub use protocol::outcome::{Category, Reason};
pub use router::Router;
pub use router::builder::Builder;
pub use router::exit::FlushGuard;
pub use router::explain::Explanation;
pub use router::route_table::RouteTable;
pub use router::verify::Verification;
pub use transport::stats::ProjectStats;
pub use transport::verify::{VerifyError, VerifyErrorKind};

/// What the macros expand to. It is not part of the API.
#[doc(hidden)]
pub mod __private {
    pub use crate::layer::calls::Caller;
}
