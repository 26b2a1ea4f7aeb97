//! Walks the calling thread's stack by rules that are cached by return address.
//!
//! The system's unwinder finds and interprets each frame's entry in `.eh_frame` on every walk. Here
//! that is done once for each return address, so a stack that was never seen is cheap too. Only the
//! plain frames of code that cannot be unloaded are understood. At any other the walk gives up, and
//! `capture.rs` starts again with the system's unwinder.
//!
//! [`prepare`] asks the loader where the tables are. After that, a walk takes no lock, allocates
//! nothing and makes no system call. Start with `walk.rs`, which applies each `Rule` that `cache.rs`
//! remembers or `tables.rs` reads.

mod cache;
mod rule;
mod tables;
#[cfg(test)]
mod tests;
mod walk;

pub(crate) use walk::{prepare, walk};
