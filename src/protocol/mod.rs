//! Sentry's data types, their JSON and their size limits. No I/O and no policy.

#[macro_use]
mod accessors;

pub(crate) mod attachment;
pub(crate) mod batch;
pub(crate) mod breadcrumb;
pub(crate) mod check_in;
pub(crate) mod common;
pub(crate) mod envelope;
pub(crate) mod event;
pub(crate) mod exception;
pub(crate) mod feedback;
pub(crate) mod frame;
pub(crate) mod ids;
pub(crate) mod json;
pub(crate) mod level;
pub(crate) mod limits;
pub(crate) mod log;
pub(crate) mod metric;
pub(crate) mod outcome;
#[cfg(all(
    feature = "profiling",
    target_os = "linux",
    any(target_arch = "x86_64", target_arch = "aarch64")
))]
pub(crate) mod profile;
pub(crate) mod propagation;
pub(crate) mod response;
pub(crate) mod session;
pub(crate) mod span;
pub(crate) mod time;
pub(crate) mod transaction;
pub(crate) mod user;
pub(crate) mod value;

pub(crate) const SDK_NAME: &str = env!("CARGO_PKG_NAME");
pub(crate) const SDK_VERSION: &str = env!("CARGO_PKG_VERSION");
