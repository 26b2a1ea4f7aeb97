//! Declares the options, and turns the values written for them into typed settings.
//!
//! Setters, files and variables all give a [`Value`] under an option's name, so a value is checked
//! in one way wherever it came from. [`Options`] keeps these values in order, and applying them to
//! a [`Group`] such as [`Settings`] gives the result or the first error. Nothing here does I/O or
//! holds a lock.
//!
//! Start with `list.rs`, which declares every option in a form that `declare.rs` explains. To add
//! an option, add an entry there and a row to `docs/options.md`. `read.rs` and `units.rs` have the
//! functions that check values.

mod assignments;
pub(crate) mod declare;
pub(crate) mod list;
mod read;
mod types;
mod units;
pub(crate) mod value;

pub(crate) use self::assignments::Options;
pub(super) use self::declare::Group;
pub(super) use self::list::RouteSettings;
use self::list::{DeliverySettings, RouterSettings, Settings};
pub(crate) use self::types::{Destination, Quota};
pub use self::types::{ProfileLifecycle, SessionMode, TraceLifecycle};
pub(crate) use self::value::Value;

pub(super) fn names() -> impl Iterator<Item = &'static str> {
    all().map(|(name, _)| name)
}

fn all() -> impl Iterator<Item = (&'static str, Option<&'static str>)> {
    let (route, delivery) = (RouteSettings::OPTIONS, DeliverySettings::OPTIONS);
    let groups = [route, Settings::OPTIONS, delivery, RouterSettings::OPTIONS];
    groups.into_iter().flatten().copied()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_options_page_lists_every_option_with_its_variable_and_default() {
        let rows =
            include_str!("../../../docs/options.md").lines().filter(|row| row.starts_with("| `"));
        let mut listed: Vec<_> = rows
            .map(|row| {
                let cells: Vec<&str> = row[2..].split(" | ").collect();
                // A default that is not a value, such as the host name, is in plain words.
                let default = cells[3].strip_prefix('`').and_then(|cell| cell.strip_suffix('`'));
                (cells[0].trim_matches('`'), cells[1].trim_matches('`').to_owned(), default)
            })
            .collect();
        let mut declared: Vec<_> = all()
            .map(|(name, default)| {
                let route = if RouteSettings::has(name) { "__NAME" } else { "" };
                (name, format!("SENTRY_{}{route}", name.to_uppercase()), default)
            })
            .collect();
        listed.sort();
        declared.sort();
        assert_eq!(listed, declared);
    }
}
