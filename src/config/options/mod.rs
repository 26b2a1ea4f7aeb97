//! Declares the options, and turns the values written for them into typed settings.
//!
//! Setters, files and variables all give a [`Value`] under an option's name, so a value is checked
//! in one way wherever it came from. [`Options`] keeps these values in order, and applying them to
//! a [`Group`] such as `Settings` gives the result or the first error. Nothing here does I/O or
//! holds a lock.
//!
//! Start with `list.rs`, which declares every option in a form that `declare.rs` explains. To add
//! an option, add an entry there and a row to `docs/options.md`. `read.rs` and `units.rs` have the
//! functions that check values.

mod assignments;
pub(crate) mod declare;
pub(crate) mod list;
mod names;
mod read;
mod types;
mod units;
pub(crate) mod value;

pub(crate) use self::assignments::Options;
pub(super) use self::declare::Group;
pub(super) use self::list::RouteSettings;
pub(super) use self::names::{allows_comment, names};
pub(crate) use self::types::{Destination, Quota};
pub use self::types::{ProfileLifecycle, SessionMode, TraceLifecycle};
pub(crate) use self::value::Value;
