//! Reads the sources of a configuration and merges them: code, then serde sections, then files,
//! then variables. A later source overrides an earlier one option by option and route by route.

mod document;
mod env;
mod expand;
#[cfg(feature = "config-file")]
mod file;
mod routes_text;
mod section;

use std::collections::HashMap;
use std::fmt;
use std::path::PathBuf;

pub(super) use self::env::variable;
pub use self::section::Config;
use super::hooks::Hooks;
use super::options::Options;
use super::text::{hide_secrets, trim};
use super::{ConfigError, Plan, Route};

pub(super) const FALLBACK: &str = "fallback";

/// What a builder has been told. Nothing is read or checked until [`Sources::plan`].
#[derive(Clone, Default)]
pub(crate) struct Sources {
    pub(crate) shared: Options,
    pub(crate) hooks: Hooks,
    /// The fallback has no name.
    pub(crate) routes: Vec<(Option<String>, Route)>,
    pub(crate) routes_text: String,
    pub(crate) sections: Vec<Config>,
    pub(crate) files: Vec<PathBuf>,
    pub(crate) reads_env: bool,
}

impl Sources {
    pub(crate) fn plan(&self) -> Result<Plan, ConfigError> {
        let mut draft = Draft { shared: self.shared.clone(), ..Draft::default() };
        for (name, route) in &self.routes {
            draft.add(name.as_deref(), route.clone(), None)?;
        }
        routes_text::read(&self.routes_text, None, &mut draft)?;
        for section in &self.sections {
            draft.merge(section.read()?);
        }
        for path in &self.files {
            draft.merge(file::read(path)?);
        }
        if self.reads_env {
            if let Some(path) = env::config_path() {
                draft.merge(file::read(&path)?);
            }
            env::read(&mut draft)?;
        }
        Plan::new(draft, &self.hooks)
    }
}

impl fmt::Debug for Sources {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let routes: Vec<_> = (self.routes.iter())
            .map(|(name, route)| (hide_secrets(name.as_deref().unwrap_or(FALLBACK)), route))
            .collect();
        f.debug_struct("Sources")
            .field("shared", &self.shared)
            .field("hooks", &self.hooks)
            .field("routes", &routes)
            .field("sections", &self.sections)
            .field("files", &self.files)
            .field("reads_env", &self.reads_env)
            .finish_non_exhaustive()
    }
}

#[cfg(not(feature = "config-file"))]
mod file {
    use super::{ConfigError, Draft};

    pub(super) fn read(_: &std::path::Path) -> Result<Draft, ConfigError> {
        let message = "this build cannot read a file; turn on the `config-file` feature, or unset the variable";
        Err(ConfigError::new(message).at(Some("SENTRY_CONFIG")))
    }
}

/// Options and routes as they were written, from one source or from several.
#[derive(Default)]
pub(super) struct Draft {
    pub(super) shared: Options,
    pub(super) routes: Vec<(String, Route)>,
    /// Each route's place in `routes`, by its [`identity`].
    places: HashMap<String, usize>,
}

/// Variables can spell neither case nor hyphens, so names that differ only in those are one route.
fn identity(name: &str) -> String {
    name.to_lowercase().replace('-', "_")
}

impl Draft {
    /// Adds a route that this source must not have given yet. The fallback has no name.
    fn add(
        &mut self,
        name: Option<&str>,
        route: Route,
        origin: Option<&str>,
    ) -> Result<(), ConfigError> {
        let name = name.map(trim);
        let cause = match name.map(identity).as_deref() {
            Some("") => "a route needs a name; use that of its crate",
            Some("off") => "the name is reserved; choose another, and set `targets`",
            Some(FALLBACK) => {
                "the name is reserved; set the fallback, which takes no name, or choose another"
            }
            Some(name) if name.contains('@') || name.contains("://") => {
                "the name looks like a DSN; give the name first, then the DSN"
            }
            Some(name) if name.contains(char::is_control) => {
                "the name has a control character in it; remove that"
            }
            name if self.places.contains_key(name.unwrap_or(FALLBACK)) => {
                "it is given twice; give it once, and for a copy to two projects write `DSN1|DSN2`"
            }
            _ => {
                *self.route_mut(name.unwrap_or(FALLBACK)) =
                    Route { origin: origin.map(str::to_owned), ..route };
                return Ok(());
            }
        };
        Err(ConfigError::for_route(name.unwrap_or(FALLBACK), cause).at(origin))
    }

    fn route(&self, name: &str) -> Option<&Route> {
        self.places.get(&identity(name)).map(|&place| &self.routes[place].1)
    }

    fn route_mut(&mut self, name: &str) -> &mut Route {
        let place = *self.places.entry(identity(name)).or_insert_with(|| {
            self.routes.push((name.to_owned(), Route::unset()));
            self.routes.len() - 1
        });
        &mut self.routes[place].1
    }

    /// Only code has hooks and claims, and it comes first, so options are all there is to merge.
    fn merge(&mut self, later: Self) {
        self.shared.append(later.shared);
        for (name, route) in later.routes {
            let merged = self.route_mut(&name);
            merged.options.append(route.options);
            merged.origin = route.origin;
        }
    }
}

/// A route of which a source gives only the destination.
fn route_to(destination: &str, origin: Option<&str>) -> Route {
    let mut route = Route::unset();
    route.options.set("dsn", super::Value::Text(destination.to_owned()), origin);
    route
}
