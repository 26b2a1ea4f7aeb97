//! Sampling, propagation, streamed spans and logs.

#[path = "../common/mod.rs"]
mod common;

mod compact;
mod conventions;
mod ingestion;
mod keeping;
mod logs;
mod propagation;
mod sampling;
mod short_paths;
mod spans;
mod streaming;
