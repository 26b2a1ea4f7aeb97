//! Waits for the response inside the request's span, and records how it ended.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use http::Response;

use super::grpc;
use super::request::Headers;
use crate::layer::calls::http_span::HttpSpan;

pin_project_lite::pin_project! {
    /// The future of a [`ServerService`](super::ServerService) or a
    /// [`ClientService`](super::ClientService).
    pub struct ResponseFuture<F> {
        #[pin]
        inner: F,
        // Taken at the response, so that the span ends then and not when the future is dropped.
        span: Option<HttpSpan>,
    }
}

impl<F> ResponseFuture<F> {
    pub(super) fn new(inner: F, span: HttpSpan) -> Self {
        Self { inner, span: Some(span) }
    }
}

impl<F: Future<Output = Result<Response<B>, E>>, B, E> Future for ResponseFuture<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        let (result, span) = ready!(HttpSpan::poll(this.span, || this.inner.poll(context)));
        let Some(mut span) = span else { return Poll::Ready(result) };
        Poll::Ready(result.map(|response| {
            span.http_status = Some(response.status().as_u16());
            let headers = Headers::of(response.headers());
            span.grpc_status = grpc::status_in(&headers);
            match span.grpc_status.is_none() && headers.is_grpc {
                true => response.map(|body| grpc::end_with_body(body, span)),
                false => response,
            }
        }))
    }
}

impl<F> fmt::Debug for ResponseFuture<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}
