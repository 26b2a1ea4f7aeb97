//! Reads `grpc-status`, which a stream sends in its trailers, after an HTTP status of 200.
//!
//! The layers return the body type that they were given. So they can watch a body only if its type
//! can hold another body inside it, as those of axum and tonic can.

#![allow(unsafe_code)]

use std::pin::Pin;
use std::task::{Context, Poll};

use http_body::{Body, Frame, SizeHint};

use super::request::Headers;
use crate::layer::calls::http_span::HttpSpan;
use crate::protocol::{ResponseStatus, SpanStatus};
use crate::sys::diagnostics::WarnOnce;

pub(super) fn status_in(headers: &Headers<'_>) -> Option<ResponseStatus> {
    let code = headers.grpc_status?.to_str().ok()?.trim().parse().ok()?;
    Some(ResponseStatus::Grpc(code))
}

/// Keeps `span` open until the body has told its status.
#[cfg_attr(not(any(feature = "axum", feature = "tonic")), expect(unused_mut))]
pub(super) fn end_with_body<B>(mut body: B, span: HttpSpan) -> B {
    static UNKNOWN_BODY: WarnOnce = WarnOnce::new();
    #[cfg(feature = "tonic")]
    if let Some(known) = downcast::<B, tonic::body::Body>(&mut body) {
        *known = tonic::body::Body::new(WatchedBody::new(std::mem::take(known), span));
        return body;
    }
    #[cfg(feature = "axum")]
    if let Some(known) = downcast::<B, axum::body::Body>(&mut body) {
        *known = axum::body::Body::new(WatchedBody::new(std::mem::take(known), span));
        return body;
    }
    drop(span);
    UNKNOWN_BODY.warn(format_args!(
        "a gRPC stream that fails after its first message will show as `ok`, as the trailers of a \
         `{}` cannot be read; turn on the `tonic` feature of tracing-sentry-router, and have the \
         service under the layer return a `tonic::body::Body`",
        std::any::type_name::<B>()
    ));
    body
}

/// Like `Any::downcast_mut`, for a `B` that need not be `'static`. `T` must have no lifetimes.
#[cfg_attr(not(any(feature = "axum", feature = "tonic")), expect(dead_code))]
fn downcast<B, T: 'static>(body: &mut B) -> Option<&mut T> {
    // SAFETY: equal ids mean that the types differ at most in lifetimes, and `T` has none.
    (typeid::of::<B>() == typeid::of::<T>())
        .then(|| unsafe { &mut *std::ptr::from_mut(body).cast() })
}

struct WatchedBody<B> {
    inner: B,
    span: Option<HttpSpan>,
}

#[cfg_attr(not(any(feature = "axum", feature = "tonic")), expect(dead_code))]
impl<B> WatchedBody<B> {
    fn new(inner: B, mut span: HttpSpan) -> Self {
        (span.awaits_grpc_status, span.interruption) = (true, SpanStatus::Cancelled);
        Self { inner, span: Some(span) }
    }
}

impl<B: Body + Unpin> Body for WatchedBody<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        let mut span = self.span.take();
        let mut poll = || Pin::new(&mut self.inner).poll_frame(context);
        let Some(open) = &mut span else { return poll() };
        open.interruption = SpanStatus::InternalError;
        // A server's stream runs the handler's code. A client's is read by its caller.
        let polled = if open.is_outgoing() { poll() } else { open.span().in_scope(poll) };
        match &polled {
            Poll::Ready(Some(Ok(frame))) if frame.is_trailers() => {
                open.grpc_status = frame.trailers_ref().and_then(|it| status_in(&Headers::of(it)));
                open.interruption = SpanStatus::Unknown;
            }
            Poll::Ready(None) => open.interruption = SpanStatus::Unknown,
            Poll::Ready(Some(Err(_))) => {}
            Poll::Ready(Some(Ok(_))) | Poll::Pending => {
                open.interruption = SpanStatus::Cancelled;
                self.span = span;
            }
        }
        polled
    }

    fn is_end_stream(&self) -> bool {
        self.inner.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.inner.size_hint()
    }
}
