//! Adapters for other libraries. They only make `tracing` spans and events, so they need no router.

pub mod tower;
