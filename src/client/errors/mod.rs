//! The way of an error, from the logging call to its envelope.
//!
//! Start with `pipeline.rs`, which screens a `CapturedError` on the logging thread and queues it as a
//! job (`job.rs`). In the background `captured.rs` makes it an `Event`, and `frames.rs` adds its stack.

mod built;
mod captured;
mod crash;
mod frames;
mod job;
mod pipeline;
mod recall;

pub(crate) use self::built::BuiltParts;
pub(crate) use self::captured::CapturedError;
#[cfg(has_crash_handler)]
pub(crate) use self::crash::{CrashDetails, CrashRecord};
pub(crate) use self::pipeline::ErrorPipeline;
pub(crate) use self::recall::Recall;
