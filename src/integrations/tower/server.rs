//! A transaction for each request that is served.

use std::task::{Context, Poll};

use http::{Request, Response};
use tower_layer::Layer;
use tower_service::Service;

use super::request::{self, Headers};
use super::response::ResponseFuture;
use crate::context::http_request::HeadWriter;
use crate::integrations::incoming::PathRoutes;
use crate::layer::calls::headers::TraceHeaders;
use crate::layer::calls::http_span::{HttpSpan, IncomingRequest};

/// Makes each request a transaction that continues the caller's trace, and gives its errors the
/// request's URL and headers, scrubbed.
///
/// With the `axum` feature the transaction is named by its route pattern. It goes to the fallback,
/// unless its path picks a [`route`](Self::route).
#[derive(Clone, Debug, Default)]
pub struct ServerLayer {
    routes: PathRoutes,
}

impl ServerLayer {
    /// A layer that picks no route by path.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sends the requests at or below `path` to the route of this name, with all that happens in
    /// them, whichever crate it happens in. The longest path wins; `off` sends nothing.
    #[must_use]
    pub fn route(mut self, path: impl Into<String>, route: impl Into<String>) -> Self {
        self.routes.add(&path.into(), route.into());
        self
    }
}

impl<S> Layer<S> for ServerLayer {
    type Service = ServerService<S>;

    fn layer(&self, inner: S) -> ServerService<S> {
        ServerService { inner, layer: self.clone() }
    }
}

/// The service that [`ServerLayer`] makes.
#[derive(Clone, Debug)]
pub struct ServerService<S> {
    inner: S,
    layer: ServerLayer,
}

impl<S, In, Out> Service<Request<In>> for ServerService<S>
where
    S: Service<Request<In>, Response = Response<Out>>,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = ResponseFuture<S::Future>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: Request<In>) -> Self::Future {
        let mut head = HeadWriter::new();
        let headers = Headers::read(request.headers(), Some(&mut head));
        let line = request::line(&request, &headers);
        let trace = headers.may_have_trace.then(|| TraceHeaders::from_pairs(request.headers()));
        let span = HttpSpan::serve(&IncomingRequest {
            method: line.method,
            path: line.path,
            // A gRPC path is the method's name, and holds no ids.
            pattern: if headers.is_grpc { Some(line.path) } else { pattern_of(&request) },
            route: self.layer.routes.route_of(line.path),
            trace: trace.as_ref(),
            head: head.finish(&line),
        });
        ResponseFuture::new(span.span().in_scope(|| self.inner.call(request)), span)
    }
}

#[cfg(feature = "axum")]
fn pattern_of<B>(request: &Request<B>) -> Option<&str> {
    request.extensions().get().map(axum::extract::MatchedPath::as_str)
}

#[cfg(not(feature = "axum"))]
fn pattern_of<B>(_: &Request<B>) -> Option<&str> {
    None
}
