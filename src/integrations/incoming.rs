//! Picks a route by a request's path, for the middleware of every server.

use std::sync::Arc;

/// Path prefixes without a last `/`, and the names of their routes.
#[derive(Clone, Debug, Default)]
pub(super) struct PathRoutes(Arc<Vec<(String, String)>>);

impl PathRoutes {
    pub(super) fn add(&mut self, path: &str, route: String) {
        let path = format!("/{}", path.trim_start_matches('/'));
        Arc::make_mut(&mut self.0).push((path.trim_end_matches('/').to_owned(), route));
    }

    /// The route of the longest prefix that ends at a whole segment of `path`.
    #[inline]
    pub(super) fn route_of(&self, path: &str) -> Option<&str> {
        let covers = |prefix: &str| {
            path.strip_prefix(prefix).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        };
        let matching = self.0.iter().filter(|(prefix, _)| covers(prefix));
        matching.max_by_key(|(prefix, _)| prefix.len()).map(|(_, route)| route.as_str())
    }
}
