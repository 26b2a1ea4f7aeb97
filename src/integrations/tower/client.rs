//! A span and trace headers for each request that is made.

use std::task::{Context, Poll};

use http::{HeaderMap, HeaderValue, Request, Response};
use tower_layer::Layer;
use tower_service::Service;
use tracing::field::Empty;

use super::request;
use super::response::{Exchange, ResponseFuture};
use crate::TraceHeaders;
use crate::router::routing::{OUTGOING_REQUEST, TOWER};

/// Makes each outgoing request an `http.client` span and a breadcrumb in the caller's project, and
/// adds the trace headers where `trace_propagation_targets` allows.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ClientLayer {}

impl ClientLayer {
    /// The layer. It takes its options from the caller's route.
    pub fn new() -> Self {
        Self::default()
    }
}

impl<S> Layer<S> for ClientLayer {
    type Service = ClientService<S>;

    fn layer(&self, inner: S) -> ClientService<S> {
        ClientService(inner)
    }
}

/// The service that [`ClientLayer`] makes.
#[derive(Clone, Debug)]
pub struct ClientService<S>(S);

impl<S, In, Out> Service<Request<In>> for ClientService<S>
where
    S: Service<Request<In>, Response = Response<Out>>,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = ResponseFuture<S::Future>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, mut request: Request<In>) -> Self::Future {
        let (method, url) = (request.method().clone(), request::url(&request));
        let span = tracing::info_span!(
            target: TOWER,
            OUTGOING_REQUEST,
            sentry.name = format_args!("{method} {url}"),
            sentry.source = "url",
            sentry.op = "http.client",
            sentry.status = Empty,
            http.request.method = method.as_str(),
            http.response.status_code = Empty,
        );
        let inner = span.in_scope(|| {
            add_headers(request.headers_mut(), &TraceHeaders::for_url(&url));
            self.0.call(request)
        });
        ResponseFuture::new(inner, span, Exchange::Made { method, url })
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
