//! Middleware for reqwest, through the crate `reqwest-middleware`.
//! Needs the feature `reqwest`.
//!
//! ```
//! use tracing_sentry_router::reqwest::ClientMiddleware;
//!
//! let client = reqwest_middleware::ClientBuilder::new(reqwest::Client::new())
//!     .with(ClientMiddleware::new())
//!     .build();
//! ```

use std::future::poll_fn;
use std::panic::Location;

use http::Extensions;
use reqwest_middleware::reqwest::{Request, Response};
use reqwest_middleware::{Middleware, Next, Result};

use super::outgoing;
use crate::layer::calls::http_span::HttpSpan;

/// Makes each outgoing request an `http.client` span and a breadcrumb in the caller's project, and
/// adds the trace headers where `trace_propagation_targets` allows.
#[derive(Clone, Debug)]
pub struct ClientMiddleware {
    /// Where it was made. Only an isolated crate's own client sends to that crate's project.
    made_at: &'static Location<'static>,
}

impl ClientMiddleware {
    /// The middleware. It takes its options from the caller's route.
    #[track_caller]
    pub fn new() -> Self {
        Self { made_at: Location::caller() }
    }
}

impl Default for ClientMiddleware {
    #[track_caller]
    fn default() -> Self {
        Self::new()
    }
}

#[async_trait::async_trait]
impl Middleware for ClientMiddleware {
    async fn handle(
        &self,
        mut request: Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> Result<Response> {
        let method = request.method().clone();
        let url = request.url().origin().ascii_serialization() + request.url().path();
        let mut span = Some(outgoing::begin(&method, &url, request.headers_mut(), self.made_at));
        let mut inner = std::pin::pin!(async { next.run(request, extensions).await });
        let (result, span) =
            poll_fn(|context| HttpSpan::poll(&mut span, || inner.as_mut().poll(context))).await;
        if let Some(mut span) = span {
            span.http_status = result.as_ref().ok().map(|response| response.status().as_u16());
        }
        result
    }
}
