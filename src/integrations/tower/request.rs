//! Reads the parts of an `http::Request` that a span shows.

use http::Request;
use http::header::{CONTENT_TYPE, HOST, HeaderMap, HeaderValue};

use crate::context::HttpRequest;
use crate::integrations::incoming;
use crate::layer::calls::headers::TraceHeaders;

/// What the layers need from the headers of a request or a response.
#[derive(Default)]
pub(super) struct Headers<'a> {
    host: Option<&'a HeaderValue>,
    pub(super) grpc_status: Option<&'a HeaderValue>,
    pub(super) is_grpc: bool,
    pub(super) may_have_trace: bool,
}

impl<'a> Headers<'a> {
    /// One pass over a dozen headers is cheaper than looking each of these up.
    pub(super) fn of(headers: &'a HeaderMap) -> Self {
        let mut found = Self::default();
        for (name, value) in headers {
            if name == HOST {
                found.host = found.host.or(Some(value));
            } else if name == CONTENT_TYPE {
                // gRPC-Web has its status in the body, where we do not look.
                let kind = value.as_bytes().strip_prefix(b"application/grpc");
                found.is_grpc = kind.is_some_and(|rest| !rest.starts_with(b"-"));
            } else if name.as_str() == "grpc-status" {
                found.grpc_status = Some(value);
            } else {
                found.may_have_trace |= TraceHeaders::may_be_named(name.as_str());
            }
        }
        found
    }
}

/// The pieces of the URL, without credentials or query. If no host is known it is the path alone.
pub(super) fn url<'a, B>(request: &'a Request<B>, headers: &Headers<'a>) -> [&'a str; 4] {
    let uri = request.uri();
    let authority = uri.authority().map(|it| it.as_str()).or_else(|| headers.host?.to_str().ok());
    incoming::url(uri.scheme_str().unwrap_or("http"), authority, uri.path())
}

pub(super) fn head<'a, B>(request: &'a Request<B>, headers: &Headers<'a>) -> HttpRequest {
    let all = request.headers().iter().map(|(name, value)| (name.as_str(), value.as_bytes()));
    let query = request.uri().query().unwrap_or_default();
    HttpRequest::new(request.method().as_str(), &url(request, headers), query, all)
}
