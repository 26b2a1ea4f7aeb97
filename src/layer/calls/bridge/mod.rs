//! Takes what code sends through the official SDK's calls, for the feature `sentry-bridge`.
//!
//! We bind a client of that SDK whose transport is ours. It is called on the thread that made the
//! call, with the hub's scope applied, and perhaps under the hub's read lock. From there each item
//! goes on as a direct call does. Start with `client.rs`, then `caller.rs`, which picks the route.

mod caller;
mod client;
mod errors;
mod telemetry;
mod transactions;

pub(crate) use self::client::bind;
