//! The second crate of a new user's program.

pub fn charge() {
    tracing::error!("card declined");
}
