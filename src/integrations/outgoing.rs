//! What the middleware of every client does before a request leaves.

use std::panic::Location;

use http::{HeaderMap, HeaderValue, Method};

use crate::layer::calls::headers::TraceHeaders;
use crate::layer::calls::http_span::HttpSpan;

/// Opens the request's span, and adds the headers that continue its trace. `url` has neither
/// credentials nor a query.
pub(super) fn begin(
    method: &Method,
    url: &str,
    headers: &mut HeaderMap,
    made_at: &'static Location<'static>,
) -> HttpSpan {
    let span = HttpSpan::call(method.as_str(), url.to_owned(), made_at);
    add_headers(headers, &span.span().in_scope(|| TraceHeaders::for_url(url)));
    span
}

fn add_headers(headers: &mut HeaderMap, trace: &TraceHeaders) {
    for (name, ours) in trace.iter() {
        let mut entries: Vec<&[u8]> = Vec::new();
        if name == "baggage" {
            let earlier = headers
                .get_all(name)
                .iter()
                .flat_map(|value| value.as_bytes().split(|&byte| byte == b','));
            entries.extend(
                earlier
                    .map(<[u8]>::trim_ascii)
                    .filter(|entry| !entry.is_empty() && !entry.starts_with(b"sentry-")),
            );
        }
        entries.push(ours.as_bytes());
        if let Ok(value) = HeaderValue::from_bytes(&entries.join(&b',')) {
            headers.insert(name, value);
        }
    }
}
