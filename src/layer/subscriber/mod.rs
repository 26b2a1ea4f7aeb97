//! Gets on with the subscriber around the layer, whatever other layers and filters it has.
//!
//! `internals.rs` tells it which callsites to enable, and is the file to read first. `lookup.rs` finds
//! our layers in it, and `hidden.rs` warns when one of its filters hides what a route wants.

pub(crate) mod hidden;
pub(crate) mod hidden_handlers;
pub(crate) mod internals;
pub(crate) mod lookup;
pub(crate) mod observer;
