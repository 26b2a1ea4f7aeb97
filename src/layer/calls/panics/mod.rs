//! Reports panics and crashes to the project whose code failed.
//!
//! Start with `hook.rs`, which keeps our panic hook installed. On the panicking thread `report.rs`
//! copies the message and the stack's addresses, and `pending.rs` what lies around them. The rest
//! needs the names of the frames and runs users' hooks, so the router's background worker does it.
//! `crash.rs` takes the same way from the thread that a signal handler wakes.

#[cfg(has_crash_handler)]
pub(crate) mod crash;
pub(crate) mod hook;
mod pending;
mod report;
