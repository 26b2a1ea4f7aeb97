//! A span and trace headers for each request that is made.

use std::panic::Location;
use std::task::{Context, Poll};

use http::{Request, Response};
use tower_layer::Layer;
use tower_service::Service;

use super::request::{self, Headers};
use super::response::ResponseFuture;
use crate::integrations::outgoing;

/// Makes each outgoing request an `http.client` span and a breadcrumb in the caller's project, and
/// adds the trace headers where `trace_propagation_targets` allows.
///
/// ```
/// use hyper_util::{client::legacy::Client, rt::TokioExecutor};
/// use tracing_sentry_router::tower::ClientLayer;
///
/// let client = Client::builder(TokioExecutor::new()).build_http::<String>();
/// let client = tower::ServiceBuilder::new().layer(ClientLayer::new()).service(client);
/// ```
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
        let (method, url) = (
            request.method().clone(),
            request::line(&request, &Headers::of(request.headers())).url(),
        );
        let span = outgoing::begin(&method, &url, request.headers_mut(), self.made_at);
        ResponseFuture::new(span.span().in_scope(|| self.inner.call(request)), span)
    }
}
