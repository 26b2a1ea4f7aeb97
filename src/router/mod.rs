//! The public handle.

pub(crate) mod builder;
