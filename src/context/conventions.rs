//! The field names that frameworks and OpenTelemetry give to a request and its response.

use tracing::Metadata;

use super::fields::{Entries, Field};
use crate::protocol::ResponseStatus;

pub(crate) const HTTP_STATUS: &str = "http.response.status_code";
pub(crate) const GRPC_STATUS: &str = "rpc.grpc.status_code";
pub(crate) const METHOD: &[&str] =
    &["http.request.method", "http.method", "http_method", "request.method", "method"];
/// The pattern that a router matched, such as `/cart/{id}`.
pub(crate) const PATTERN: &[&str] = &["http.route", "matched_path", "route"];
pub(crate) const PATH: &[&str] =
    &["url.path", "http.target", "http.path", "http.uri", "http.url", "uri", "path", "url"];

/// The field that has the first of these names.
pub(crate) fn named<'a>(fields: Entries<'a>, names: &[&str]) -> Option<Field<'a>> {
    names.iter().find_map(|name| fields.into_iter().find(|field| field.is_named(name)))
}

/// Whether a span's fields describe an HTTP request.
pub(crate) fn describes_request(metadata: &Metadata<'_>) -> bool {
    let has = |names: &[&str]| metadata.fields().iter().any(|field| names.contains(&field.name()));
    has(METHOD) && (has(PATTERN) || has(PATH))
}

/// The status that these fields record. gRPC fails with HTTP 200, so its own status comes first.
pub(crate) fn response_status(fields: Entries<'_>) -> Option<ResponseStatus> {
    let grpc =
        named(fields, &[GRPC_STATUS]).and_then(|it| ResponseStatus::parse_grpc(&it.to_text()));
    grpc.or_else(|| http_status(&named(fields, &[HTTP_STATUS, "http.status_code"])?.to_text()))
}

/// Reads `500` or `500 Internal Server Error`.
pub(crate) fn http_status(text: &str) -> Option<ResponseStatus> {
    let code = text.split(' ').next()?.parse().ok()?;
    (100..600).contains(&code).then_some(ResponseStatus::Http(code))
}
