//! Picks a route by a request's path, for the middleware of every server.

use std::sync::Arc;

/// Path prefixes without a last `/`, and the names of their routes. axum clones it for each request,
/// so an empty one has no reference count for threads to share.
#[derive(Clone, Debug, Default)]
pub(super) struct PathRoutes(Option<Arc<Vec<(String, String)>>>);

impl PathRoutes {
    pub(super) fn add(&mut self, path: &str, route: String) {
        let path = format!("/{}", path.trim_start_matches('/'));
        Arc::make_mut(self.0.get_or_insert_default())
            .push((path.trim_end_matches('/').to_owned(), route));
    }

    /// The route of the longest prefix that ends at a whole segment of `path`.
    #[inline]
    pub(super) fn route_of(&self, path: &str) -> Option<&str> {
        let covers = |prefix: &str| {
            path.strip_prefix(prefix).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        };
        let matching = self.0.as_ref()?.iter().filter(|(prefix, _)| covers(prefix));
        matching.max_by_key(|(prefix, _)| prefix.len()).map(|(_, route)| route.as_str())
    }
}
