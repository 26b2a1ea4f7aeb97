//! Reads the parts of an `http::Request` that a span shows.

use http::Request;
use http::header::{CONTENT_TYPE, HOST, HeaderMap};

use crate::context::HttpRequest;
use crate::integrations::incoming;

/// The pieces of the URL, without credentials or query. If no host is known it is the path alone.
pub(super) fn url<B>(request: &Request<B>) -> [&str; 4] {
    let uri = request.uri();
    let from_header = || request.headers().get(HOST)?.to_str().ok();
    let authority = uri.authority().map(|it| it.as_str()).or_else(from_header);
    incoming::url(uri.scheme_str().unwrap_or("http"), authority, uri.path())
}

pub(super) fn head<B>(request: &Request<B>) -> HttpRequest {
    let headers = request.headers().iter().map(|(name, value)| (name.as_str(), value.as_bytes()));
    let query = request.uri().query().unwrap_or_default();
    HttpRequest::new(request.method().as_str(), &url(request), query, headers)
}

pub(super) fn is_grpc(headers: &HeaderMap) -> bool {
    // gRPC-Web has its status in the body, where we do not look.
    let kind =
        headers.get(CONTENT_TYPE).and_then(|it| it.as_bytes().strip_prefix(b"application/grpc"));
    kind.is_some_and(|rest| !rest.starts_with(b"-"))
}
