//! The one error that configuration can give.

use std::error::Error;
use std::fmt::{self, Display};

use super::text::quoted;

/// Why a configuration was refused.
///
/// The message names the route, the option, the cause, the fix, and the line or variable that the
/// value came from. It never shows a DSN's key.
#[derive(Clone, PartialEq, Eq)]
pub struct ConfigError {
    route: Option<String>,
    message: String,
    origin: Option<String>,
}

impl ConfigError {
    pub(crate) fn new(message: impl Display) -> Self {
        Self { route: None, message: message.to_string(), origin: None }
    }

    pub(crate) fn for_route(route: &str, message: impl Display) -> Self {
        Self::new(message).in_route(route)
    }

    pub(super) fn in_route(self, route: &str) -> Self {
        Self { route: Some(quoted(route)), ..self }
    }

    /// Adds the file and line, or the variable. Values set in code have none.
    pub(super) fn at(self, origin: Option<&str>) -> Self {
        Self { origin: origin.map(str::to_owned), ..self }
    }
}

impl Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(origin) = &self.origin {
            write!(f, "{origin}: ")?;
        }
        if let Some(route) = &self.route {
            write!(f, "route {route}: ")?;
        }
        f.write_str(&self.message)
    }
}

/// Shows the message, as this is what `unwrap` and a `main` that returns the error print.
impl fmt::Debug for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ConfigError({self})")
    }
}

impl Error for ConfigError {}
