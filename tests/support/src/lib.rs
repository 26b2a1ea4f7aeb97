//! What the tests, the demo and the benchmark share. It does not depend on the crate under test.

mod envelope;
mod inbox;
mod process;
mod server;

pub use envelope::{Envelope, Item};
pub use inbox::Inbox;
pub use process::{child_command, in_own_process, is_child};
pub use server::{FakeSentry, Reply, Request, Stream};

use std::time::Duration;

/// A deadline that a healthy test never reaches.
pub const PATIENCE: Duration = Duration::from_secs(60);
