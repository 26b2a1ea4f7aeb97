//! What the middleware of every server reads from a request's URL.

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
    pub(super) fn route_of(&self, path: &str) -> Option<&str> {
        let covers = |prefix: &str| {
            path.strip_prefix(prefix).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        };
        let matching = self.0.iter().filter(|(prefix, _)| covers(prefix));
        matching.max_by_key(|(prefix, _)| prefix.len()).map(|(_, route)| route.as_str())
    }
}

/// The pieces of a URL, without credentials or query. If no host is known it is the path alone.
pub(super) fn url<'a>(scheme: &'a str, authority: Option<&'a str>, path: &'a str) -> [&'a str; 4] {
    let host = |authority: &'a str| {
        let rest =
            &authority[authority.bytes().rposition(|it| it == b'@').map_or(0, |at| at + 1)..];
        &rest[..rest.bytes().position(|it| matches!(it, b'/' | b'?' | b'#')).unwrap_or(rest.len())]
    };
    match authority.map(host) {
        Some(host) => [scheme, "://", host, path],
        None => ["", "", "", path],
    }
}
