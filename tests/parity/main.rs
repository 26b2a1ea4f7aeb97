//! The rest of what the official SDK sends, and that SDK as a judge of it.

#[path = "../common/mod.rs"]
mod common;

mod attachments;
mod feedback;
mod metrics;
mod monitors;
mod official;
mod sessions;
