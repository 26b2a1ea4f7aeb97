//! The public handle, and the table and filters behind it.
//!
//! A `Builder` gives a checked `Plan`, from which `routing.rs` makes a `Routing`: the routes, each
//! with its `Client`. A `Routing` never changes, so threads read it without a lock. A reload makes a
//! new one and raises the generation in `state.rs`, which tells threads to drop what they cached.
//! `route_match.rs` answers the layer's question about a callsite, and is the file to read first.
//! `projects.rs` keeps the projects across reloads, and flushes them. Its locks make `fork` wait, so
//! they are held briefly and never around user code. `exit.rs` shuts the routers down however the
//! process ends.

pub(crate) mod builder;
mod consent;
#[cfg(has_crash_handler)]
pub(crate) mod crashes;
pub(crate) mod exit;
pub(crate) mod explain;
pub(crate) mod filters;
pub(crate) mod handle;
mod log_bridge;
pub(crate) mod owner;
pub(crate) mod projects;
pub(crate) mod route_match;
pub(crate) mod route_table;
pub(crate) mod routing;

pub(crate) mod state;
pub(crate) mod targets;
pub(crate) mod verify;
