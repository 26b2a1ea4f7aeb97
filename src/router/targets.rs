//! The targets and span names that mean something to the layer.

use tracing::Metadata;

/// The target under which sqlx reports each finished query.
pub(crate) const SQLX_QUERY: &str = "sqlx::query";

/// The target of the tower layers' spans and events, which a route or filter can name.
pub(crate) const TOWER: &str = "tracing_sentry_router::tower";

/// The name of the tower client's span. No crate owns it, so it takes its caller's route.
pub(crate) const OUTGOING_REQUEST: &str = "http.client";

/// The name of the span of a request that our middleware serves.
pub(crate) const SERVED_REQUEST: &str = "request";

/// The middleware that is known without any setting.
pub(super) const MIDDLEWARE: [&str; 3] = ["tower_http", "tracing_actix_web", TOWER];

pub(crate) fn is_served_request(metadata: &Metadata<'_>) -> bool {
    metadata.target() == TOWER && metadata.name() == SERVED_REQUEST
}

pub(crate) fn is_outgoing_request(metadata: &Metadata<'_>) -> bool {
    metadata.target() == TOWER && metadata.name() == OUTGOING_REQUEST
}
