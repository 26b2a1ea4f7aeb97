//! What an error shows, who gets it, and what decides whether it is sent.

#[path = "../common/mod.rs"]
mod common;

mod control;
mod exceptions;
mod fixtures;
mod grouping;
mod hostile;
mod ownership;
mod panics;
mod scrubbing;
mod stacks;
mod stripped;
