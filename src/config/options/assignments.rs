//! The values that the sources gave to options, kept in order until they are checked.

use std::fmt;

use super::declare::Group;
use super::names::allows_comment;
use super::read;
use super::value::Value;
use crate::config::error::ConfigError;

/// The values given for one route, or for all, in the order in which they apply.
#[derive(Clone, Default)]
pub(crate) struct Options(Vec<Assignment>);

/// One value for one option.
#[derive(Clone)]
pub(in crate::config) struct Assignment {
    name: &'static str,
    value: Value,
    /// This names the file and line, or the variable, for errors.
    origin: Option<String>,
}

impl Options {
    pub(crate) fn set(&mut self, name: &'static str, value: Value, origin: Option<&str>) {
        let value = if allows_comment(name) { value.without_comments() } else { value };
        // Templates leave empty what they have no value for. For these two, empty means off.
        if !value.is_blank() || matches!(name, "dsn" | "server_name") {
            self.0.push(Assignment { name, value, origin: origin.map(str::to_owned) });
        }
    }

    pub(in crate::config) fn append(&mut self, later: Self) {
        self.0.extend(later.0);
    }

    pub(in crate::config) fn last(&self, name: &str) -> Option<&Assignment> {
        self.0.iter().rfind(|assignment| assignment.name == name)
    }

    #[cfg(feature = "cli")]
    pub(in crate::config) fn iter(&self) -> impl Iterator<Item = (&'static str, &Value)> {
        self.0.iter().map(|assignment| (assignment.name, &assignment.value))
    }

    /// Takes out all the values of one option.
    pub(in crate::config) fn remove(&mut self, name: &str) -> Self {
        Self(self.0.extract_if(.., |assignment| assignment.name == name).collect())
    }

    /// Finds the first value that belongs to the group.
    pub(in crate::config) fn first_of<G: Group>(&self) -> Option<&Assignment> {
        self.0.iter().find(|assignment| G::has(assignment.name))
    }

    pub(in crate::config) fn apply_to<G: Group>(&self, mut group: G) -> Result<G, ConfigError> {
        for assignment in &self.0 {
            group
                .set(assignment.name, &assignment.value)
                .map_err(|cause| assignment.error(cause))?;
        }
        Ok(group)
    }
}

impl Assignment {
    pub(in crate::config) fn error(&self, cause: impl fmt::Display) -> ConfigError {
        ConfigError::new(format_args!("`{}`: {cause}", self.name)).at(self.origin.as_deref())
    }
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut map = f.debug_map();
        for Assignment { name, value, .. } in &self.0 {
            match *name {
                // In a malformed DSN there is no telling which part is the key.
                "dsn" => map.entry(name, &read::destination(value).map_err(|_| "not valid")),
                _ => map.entry(name, value),
            };
        }
        map.finish()
    }
}
