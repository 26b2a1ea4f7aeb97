//! A span and trace headers for each request that is made.

use std::panic::Location;
use std::task::{Context, Poll};

use http::{HeaderMap, HeaderValue, Request, Response};
use tower_layer::Layer;
use tower_service::Service;

use super::request;
use super::response::ResponseFuture;
use crate::layer::calls::headers::TraceHeaders;
use crate::layer::calls::http_span::HttpSpan;

/// Makes each outgoing request an `http.client` span and a breadcrumb in the caller's project, and
/// adds the trace headers where `trace_propagation_targets` allows.
#[derive(Clone, Debug)]
pub struct ClientLayer {
    /// Where it was made. Only an isolated crate's own client sends to that crate's project.
    made_at: &'static Location<'static>,
}

impl ClientLayer {
    /// The layer. It takes its options from the caller's route.
    #[track_caller]
    pub fn new() -> Self {
        Self { made_at: Location::caller() }
    }
}

impl Default for ClientLayer {
    #[track_caller]
    fn default() -> Self {
        Self::new()
    }
}

impl<S> Layer<S> for ClientLayer {
    type Service = ClientService<S>;

    fn layer(&self, inner: S) -> ClientService<S> {
        ClientService { inner, made_at: self.made_at }
    }
}

/// The service that [`ClientLayer`] makes.
#[derive(Clone, Debug)]
pub struct ClientService<S> {
    inner: S,
    made_at: &'static Location<'static>,
}

impl<S, In, Out> Service<Request<In>> for ClientService<S>
where
    S: Service<Request<In>, Response = Response<Out>>,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = ResponseFuture<S::Future>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, mut request: Request<In>) -> Self::Future {
        let url = request::url(&request).concat();
        let span = HttpSpan::call(request.method().as_str(), url.clone(), self.made_at);
        let inner = span.span().in_scope(|| {
            add_headers(request.headers_mut(), &TraceHeaders::for_url(&url));
            self.inner.call(request)
        });
        ResponseFuture::new(inner, span)
    }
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
