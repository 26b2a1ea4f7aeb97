//! Replaces secrets with `[Filtered]` in the data that is about to be sent.
//!
//! A [`Scrubber`] holds one route's rules and no lock. It runs in the background, but for two
//! things in the logging call: a field's name is looked up once per callsite, and what other
//! projects may come to show is scrubbed as it is recorded. Every scan is linear.
//!
//! Start with `scrubber.rs`, which walks each kind of data. `keys.rs` says which names are secret.
//! In a text, `pairs.rs` finds a secret by the name before it, with `values.rs`, `urls.rs`,
//! `commands.rs` and `sql.rs`; `shapes.rs` finds those that need no name. `ansi.rs`, `syntax.rs`
//! and `words.rs` read text, and also serve grouping and the reading of errors.

pub(crate) mod ansi;
mod commands;
pub(crate) mod home;
mod keys;
mod known_names;
mod pairs;
mod scrubber;
mod shapes;
mod sql;
pub(crate) mod syntax;
mod urls;
mod values;
pub(crate) mod words;

pub(crate) use self::scrubber::Scrubber;
pub(crate) use self::values::FILTERED;
