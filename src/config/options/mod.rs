//! Options, from what was written to what is used.
//!
//! Setters, files and variables all give a [`Value`] under an option's name, so there is one way to
//! check a value, wherever it came from. Sources merge by putting their values one after another.

pub(crate) mod declare;
pub(crate) mod list;
mod read;
mod types;
mod units;
mod value;

use std::fmt;

pub(super) use self::list::RouteSettings;
pub(crate) use self::list::{DeliverySettings, RouterSettings, Settings};
pub(crate) use self::types::{Destination, Quota};
pub use self::types::{ProfileLifecycle, SessionMode, TraceLifecycle};
pub(crate) use self::value::Value;
use super::ConfigError;

/// A struct of resolved options.
pub(super) trait Group: Clone + Default {
    /// Each option's name, and its default as a user would write it.
    const OPTIONS: &[(&str, Option<&str>)];

    /// Checks and takes a value. The options of other groups are passed over.
    fn set(&mut self, name: &str, value: &Value) -> Result<(), String>;

    fn has(name: &str) -> bool {
        Self::OPTIONS.iter().any(|(known, _)| *known == name)
    }
}

pub(super) fn names() -> impl Iterator<Item = &'static str> {
    all().map(|(name, _)| name)
}

fn all() -> impl Iterator<Item = (&'static str, Option<&'static str>)> {
    let groups = [
        RouteSettings::OPTIONS,
        Settings::OPTIONS,
        DeliverySettings::OPTIONS,
        RouterSettings::OPTIONS,
    ];
    groups.into_iter().flatten().copied()
}

/// The values given for one route, or for all, in the order in which they apply.
#[derive(Clone, Default)]
pub(crate) struct Options(Vec<Given>);

#[derive(Clone)]
pub(super) struct Given {
    name: &'static str,
    value: Value,
    /// The file and line, or the variable.
    origin: Option<String>,
}

impl Options {
    pub(crate) fn set(&mut self, name: &'static str, value: Value, origin: Option<&str>) {
        // Templates leave empty what they have no value for. To these two, empty means off.
        if !value.is_blank() || matches!(name, "dsn" | "server_name") {
            self.0.push(Given { name, value, origin: origin.map(str::to_owned) });
        }
    }

    pub(super) fn append(&mut self, later: Self) {
        self.0.extend(later.0);
    }

    pub(super) fn last(&self, name: &str) -> Option<&Given> {
        self.0.iter().rfind(|given| given.name == name)
    }

    /// The first value that belongs to the group.
    pub(super) fn first_of<G: Group>(&self) -> Option<&Given> {
        self.0.iter().find(|given| G::has(given.name))
    }

    pub(super) fn apply_to<G: Group>(&self, mut group: G) -> Result<G, ConfigError> {
        for given in &self.0 {
            group.set(given.name, &given.value).map_err(|cause| given.error(cause))?;
        }
        Ok(group)
    }
}

impl Given {
    pub(super) fn error(&self, cause: impl fmt::Display) -> ConfigError {
        ConfigError::new(format_args!("`{}`: {cause}", self.name)).at(self.origin.as_deref())
    }
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut map = f.debug_map();
        for Given { name, value, .. } in &self.0 {
            match *name {
                // In a malformed DSN there is no telling which part is the key.
                "dsn" => map.entry(name, &read::destination(value).map_err(|_| "not valid")),
                _ => map.entry(name, value),
            };
        }
        map.finish()
    }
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
