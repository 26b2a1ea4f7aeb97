//! The way of an error, from the logging call to its envelope.
//!
//! Start with `pipeline.rs`, which screens a `CapturedError` on the logging thread and queues it as a
//! job. In the background `captured.rs` makes it an `Event`, and `frames.rs` adds its stack.

mod built;
mod captured;
mod frames;
mod pipeline;

pub(crate) use self::built::BuiltParts;
pub(crate) use self::captured::CapturedError;
pub(crate) use self::pipeline::ErrorPipeline;
