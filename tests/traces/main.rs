//! Sampling, propagation, streamed spans and logs.

#[path = "../common/mod.rs"]
mod common;

mod logs;
mod propagation;
mod sampling;
mod spans;
mod streaming;
