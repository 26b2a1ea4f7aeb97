//! Decides which errors are one issue: those with the same target, message and chain, once what
//! varies is masked. A panic also goes by the function that it happened in.
//!
//! Sentry's own grouping goes by the stack, which in Rust is where an error was logged and not
//! where it arose. It would merge everything that one helper logs, and split on each refactoring.
//!
//! The fingerprint is made in the background, from the scrubbed event. The throttle's key is made
//! in the logging call, so masking is linear and takes no lock.
//!
//! Start with `fingerprint.rs`, then `mask.rs`, which reads a text once. It asks `lines.rs` which
//! lines count, `tokens.rs` which words vary by their shape, and `context.rs` what the words before
//! a number or a quotation make of it.

mod context;
mod fingerprint;
mod lines;
mod mask;
mod tokens;

pub(crate) use self::fingerprint::{DEFAULT, fingerprint_of, issue, issue_of};
