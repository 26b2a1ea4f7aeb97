//! Middleware for actix-web.
//! Needs the feature `actix`.
//!
//! ```
//! use actix_web::{App, web};
//! use tracing_sentry_router::actix::ServerMiddleware;
//!
//! let app = App::new()
//!     .route("/billing/{invoice}", web::get().to(|| async { "paid" }))
//!     .wrap(ServerMiddleware::new().route("/billing", "billing"));
//! ```

use std::fmt;
use std::future::{Ready, ready};
use std::pin::Pin;
use std::task::{Context, Poll};

use actix_web::Error;
use actix_web::dev::{Service, ServiceRequest, ServiceResponse, Transform};
use actix_web::http::header::HOST;

use super::incoming::PathRoutes;
use crate::context::http_request::{HeadWriter, HttpRequest, RequestLine};
use crate::layer::calls::headers::TraceHeaders;
use crate::layer::calls::http_span::{HttpSpan, IncomingRequest};

/// Makes each request a transaction that continues the caller's trace, and gives its errors the
/// request's URL and headers, scrubbed.
///
/// The transaction is named by its route pattern. It goes to the fallback, unless its path picks a
/// [`route`](Self::route). A failed response is sent to the handler's project, with its error.
#[derive(Clone, Debug, Default)]
pub struct ServerMiddleware {
    routes: PathRoutes,
}

impl ServerMiddleware {
    /// Middleware that picks no route by path.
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

impl<S, B> Transform<S, ServiceRequest> for ServerMiddleware
where
    S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = Error>,
{
    type Response = S::Response;
    type Error = Error;
    type Transform = ServerService<S>;
    type InitError = ();
    type Future = Ready<Result<ServerService<S>, ()>>;

    fn new_transform(&self, inner: S) -> Self::Future {
        ready(Ok(ServerService { inner, routes: self.routes.clone() }))
    }
}

/// The service that [`ServerMiddleware`] makes.
#[derive(Debug)]
pub struct ServerService<S> {
    inner: S,
    routes: PathRoutes,
}

impl<S, B> Service<ServiceRequest> for ServerService<S>
where
    S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = Error>,
{
    type Response = S::Response;
    type Error = Error;
    type Future = ResponseFuture<S::Future>;

    actix_web::dev::forward_ready!(inner);

    fn call(&self, request: ServiceRequest) -> Self::Future {
        let span = HttpSpan::serve(&IncomingRequest {
            method: request.method().as_str(),
            path: request.path(),
            pattern: request.match_pattern().as_deref(),
            // actix picks the handler by the decoded path, so the route must go by that too.
            route: self.routes.route_of(request.match_info().as_str()),
            trace: Some(&TraceHeaders::from_pairs(request.headers())),
            head: head_of(&request),
        });
        let inner = span.span().in_scope(|| self.inner.call(request));
        ResponseFuture { inner, span: Some(span) }
    }
}

fn head_of(request: &ServiceRequest) -> HttpRequest {
    let mut head = HeadWriter::new();
    request.headers().iter().for_each(|(name, value)| head.header(name.as_str(), value.as_bytes()));
    let from_header = || Some(request.headers().get(HOST)?.as_bytes());
    head.finish(&RequestLine {
        method: request.method().as_str(),
        scheme: if request.request().app_config().secure() { "https" } else { "http" },
        authority: request.uri().authority().map(|it| it.as_str().as_bytes()).or_else(from_header),
        path: request.path(),
        query: request.query_string(),
    })
}

pin_project_lite::pin_project! {
    /// The future of a [`ServerService`].
    pub struct ResponseFuture<F> {
        #[pin]
        inner: F,
        // Taken at the response, so that the span ends then and not when the future is dropped.
        span: Option<HttpSpan>,
    }
}

impl<F: Future<Output = Result<ServiceResponse<B>, Error>>, B> Future for ResponseFuture<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        HttpSpan::poll(this.span, || this.inner.poll(context)).map(|(result, span)| {
            let (status, error) = match &result {
                Ok(response) => (response.status(), response.response().error()),
                Err(error) => (error.as_response_error().status_code(), Some(error)),
            };
            if let Some(span) = span {
                span.end_with(status.as_u16(), error.map(|error| error as _));
            }
            result
        })
    }
}

impl<F> fmt::Debug for ResponseFuture<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}
