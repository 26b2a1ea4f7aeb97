//! Reads the parts of an `http::Request` that a span shows.

use http::Request;
use http::header::{HeaderMap, HeaderValue};

use crate::context::http_request::{HeadWriter, RequestLine};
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
    pub(super) fn of(headers: &'a HeaderMap) -> Self {
        Self::read(headers, None)
    }

    /// Also copies them to `head`. One pass over a dozen headers is cheaper than looking each of
    /// these up.
    #[inline(never)]
    pub(super) fn read(headers: &'a HeaderMap, mut head: Option<&mut HeadWriter>) -> Self {
        let mut found = Self::default();
        for (name, value) in headers {
            let name = name.as_str();
            match name {
                "host" => found.host = found.host.or(Some(value)),
                "content-type" => {
                    // gRPC-Web has its status in the body, where we do not look.
                    let kind = value.as_bytes().strip_prefix(b"application/grpc");
                    found.is_grpc = kind.is_some_and(|rest| !rest.starts_with(b"-"));
                }
                "grpc-status" => found.grpc_status = Some(value),
                _ => found.may_have_trace |= TraceHeaders::may_be_named(name),
            }
            head.iter_mut().for_each(|head| head.header(name, value.as_bytes()));
        }
        found
    }
}

#[inline]
pub(super) fn line<'a, B>(request: &'a Request<B>, headers: &Headers<'a>) -> RequestLine<'a> {
    let (uri, host) = (request.uri(), headers.host.map(HeaderValue::as_bytes));
    RequestLine {
        method: request.method().as_str(),
        scheme: uri.scheme_str().unwrap_or("http"),
        authority: uri.authority().map(|it| it.as_str().as_bytes()).or(host),
        path: uri.path(),
        query: uri.query().unwrap_or_default(),
    }
}
