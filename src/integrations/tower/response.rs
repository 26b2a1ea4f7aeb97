//! Waits for the response inside the request's span, and records how it ended.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use http::{HeaderMap, Response, StatusCode};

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
        // A response is large, so it is read where it lies.
        let mut polled = HttpSpan::poll(this.span, || this.inner.poll(context));
        if let Poll::Ready(result) = &mut polled {
            if let (Ok(response), Some(span)) = (result, this.span.as_mut())
                && note_response(span, response.status(), response.headers())
                && let Some(span) = this.span.take()
            {
                grpc::end_with_body(response.body_mut(), span);
            }
            *this.span = None;
        }
        polled
    }
}

/// Returns whether the status is yet to come, in the trailers of a gRPC stream.
fn note_response(span: &mut HttpSpan, status: StatusCode, headers: &HeaderMap) -> bool {
    let headers = Headers::of(headers);
    (span.http_status, span.grpc_status) = (Some(status.as_u16()), grpc::status_in(&headers));
    span.grpc_status.is_none() && headers.is_grpc
}

impl<F> fmt::Debug for ResponseFuture<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}
