//! Layers for HTTP servers and clients built on tower, such as axum and hyper.
//! Needs the feature `tower`, or `axum`.
//!
//! ```
//! use axum::routing::get;
//! use tracing_sentry_router::tower::ServerLayer;
//!
//! let app: axum::Router = axum::Router::new()
//!     .route("/billing/{invoice}", get(|| async { "paid" }))
//!     .layer(ServerLayer::new().route("/billing", "billing"));
//! ```

mod client;
mod grpc;
mod request;
mod response;
mod server;

pub use client::{ClientLayer, ClientService};
pub use response::ResponseFuture;
pub use server::{ServerLayer, ServerService};
