//! A configuration as it was written, before any value has been checked.

use std::collections::HashMap;

use super::error::ConfigError;
use super::options::Options;
use super::route::Route;
use super::text::trim;

pub(super) const FALLBACK: &str = "fallback";

/// The shared options and the routes of one source, or of several that have been merged.
#[derive(Default)]
pub(super) struct RawConfig {
    pub(super) shared: Options,
    pub(super) routes: Vec<(String, Route)>,
    /// Maps each route's [`comparable`] name to its index in `routes`.
    indexes: HashMap<String, usize>,
}

/// Variables can spell neither case nor hyphens, so names that differ only in those are one route.
fn comparable(name: &str) -> String {
    name.to_lowercase().replace('-', "_")
}

impl RawConfig {
    /// Adds a route that this source must not have given yet. The fallback has no name.
    pub(super) fn add(
        &mut self,
        name: Option<&str>,
        route: Route,
        origin: Option<&str>,
    ) -> Result<(), ConfigError> {
        let name = name.map(trim);
        let cause = match name.map(comparable).as_deref() {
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
            name if self.indexes.contains_key(name.unwrap_or(FALLBACK)) => {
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

    pub(super) fn route(&self, name: &str) -> Option<&Route> {
        self.indexes.get(&comparable(name)).map(|&index| &self.routes[index].1)
    }

    pub(super) fn route_mut(&mut self, name: &str) -> &mut Route {
        let index = *self.indexes.entry(comparable(name)).or_insert_with(|| {
            self.routes.push((name.to_owned(), Route::unset()));
            self.routes.len() - 1
        });
        &mut self.routes[index].1
    }

    /// Lets a later source override this one. Only options need merging, because hooks and claims
    /// come from code, which is always the first source.
    pub(super) fn merge(&mut self, later: Self) {
        self.shared.append(later.shared);
        for (name, route) in later.routes {
            let merged = self.route_mut(&name);
            merged.options.append(route.options);
            merged.origin = route.origin;
        }
    }
}
