//! Signals that end the process. Each handler passes its signal on, so the process dies as it would have.
//!
//! A handler may interrupt any code, so it allocates nothing and takes no lock. It wakes the thread
//! in `watcher.rs`, which was started beforehand and calls the router. Start with `terminate.rs`, the
//! simplest. `crash.rs` handles faults, with `trace.rs` to walk the stack. `abort.rs` is for a panic
//! hook that aborts. `action.rs` wraps the system's calls for all of them.

pub(crate) mod abort;
mod action;
#[cfg(has_crash_handler)]
pub(crate) mod crash;
pub(crate) mod terminate;
#[cfg(has_crash_handler)]
mod trace;
pub(crate) mod watcher;
