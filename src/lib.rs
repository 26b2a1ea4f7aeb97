//! Sends each crate's errors, traces, logs and profiles to that crate's own Sentry project.
//!
//! A [`Router`] holds the table of routes and is the Sentry client. A [`SentryLayer`] feeds it the
//! program's `tracing` spans and events. If you are new here, read [the guide](manual::guide). It is
//! the first page of [the manual](manual).
//!
//! ```
//! use tracing_sentry_router::{Route, Router, SentryLayer};
//! use tracing_subscriber::prelude::*;
//!
//! # let sentry = tracing_sentry_router::testing::TestSentry::new();
//! # let (billing_dsn, app_dsn) = (sentry.dsn("billing"), sentry.dsn("app"));
//! let router = Router::builder()
//!     .route("billing", Route::new(billing_dsn).traces_sample_rate(1.0))
//!     .fallback(app_dsn)
//! #   .transport(sentry.clone())
//!     .build()?;
//! tracing_subscriber::registry().with(SentryLayer::routed(&router)).init();
//!
//! tracing::error!(target: "billing::ledger", "card declined");
//! assert!(router.flush(std::time::Duration::from_secs(30)));
//! # assert_eq!((sentry.errors("billing").len(), sentry.errors("app").len()), (1, 0));
//! # Ok::<(), tracing_sentry_router::ConfigError>(())
//! ```
//!
//! | To | See |
//! |---|---|
//! | set options and hooks, for all routes or one | [`Builder`], [`Route`], [`data`] |
//! | add to the current request | [`set_tag`], [`set_user`], [`set_context`], [`set_flag`] |
//! | send something directly | [`capture_error!`], [`capture_message!`], [`capture_event!`], [`capture_feedback!`], [`capture_fatal!`] |
//! | continue a trace in another process | [`TraceHeaders`] |
//! | learn where data went | [`Router::explain`], [`Router::verify`], [`Router::stats`] |
//!
//! | Feature | Gives |
//! |---|---|
//! | `config-file` (default) | the TOML file |
//! | `rustls` (default) | HTTPS |
//! | `tower`, `axum` | HTTP server and client layers; with `axum`, names by route pattern |
//! | `tonic` | the status at the end of a gRPC stream, in those layers |
//! | `actix`, `reqwest` | the same middleware for actix-web and for reqwest |
//! | `opentelemetry` | the trace and span ids of a `tracing-opentelemetry` layer |
//! | `sentry-bridge` | routes what code sends through the official SDK's calls |
//! | `profiling` | the profiler, on Linux |
//! | `testing` | a transport for your own tests |
//! | `cli` | the `sentry-router` command, for `cargo install` |

#![cfg_attr(docsrs, feature(doc_cfg))]
#![cfg_attr(
    not(all(has_sampler, feature = "actix", feature = "tower", feature = "sentry-bridge")),
    allow(dead_code, reason = "the build with every feature finds what is really unused")
)]

pub mod data;
#[cfg(feature = "testing")]
pub mod testing;
pub mod transport;

mod client;
mod config;
mod context;
mod grouping;
mod integrations;
mod layer;
#[cfg(feature = "sentry-bridge")]
mod official;
#[cfg(has_sampler)]
mod profiling;
mod protocol;
mod router;
mod scrub;
mod stacktrace;
mod sys;

pub use config::{Config, ConfigError, ProfileLifecycle, Route, SessionMode, TraceLifecycle};
#[cfg(feature = "actix")]
pub use integrations::actix;
#[cfg(feature = "reqwest")]
pub use integrations::reqwest;
#[cfg(feature = "tower")]
pub use integrations::tower;
pub use layer::SentryLayer;
pub use layer::calls::headers::TraceHeaders;
pub use layer::calls::scope::{
    add_attachment, add_breadcrumb, last_event_id, set_context, set_flag, set_tag, set_user,
};
pub use protocol::outcome::{Category, Reason};

pub use router::builder::Builder;
pub use router::explain::Explanation;
pub use router::handle::{FlushGuard, Router};
pub use router::route_table::RouteTable;
pub use router::verify::Verification;
pub use transport::stats::ProjectStats;
pub use transport::verify::{VerifyError, VerifyErrorKind};

/// What the macros expand to. It is not part of the API.
#[doc(hidden)]
pub mod __private {
    pub use crate::layer::calls::capture::Caller;
    pub mod fatal {
        pub use crate::layer::calls::fatal::*;
    }
}

/// What the `sentry-router` command needs. It is not part of the API.
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod __cli {
    pub use crate::config::inspection::*;
}

/// The manual. Start with the [guide](manual::guide); the other pages are for looking things up.
///
/// This module exists only in the documentation.
#[cfg(any(doc, doctest))]
#[cfg_attr(docsrs, doc(auto_cfg = false))]
pub mod manual {
    include!(concat!(env!("OUT_DIR"), "/manual.rs"));
}

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
mod readme {}
