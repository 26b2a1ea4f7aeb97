//! Delivers envelopes to one DSN.
