//! Collects routes and options.
