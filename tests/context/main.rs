//! Context lives in the span tree: what an error inherits, and what a transaction holds.

#[path = "../common/mod.rs"]
mod common;

mod calls;
mod flags;
mod host_safety;
mod requests;
mod span_tree;
