//! Waits for the response inside the request's span, and records how it ended.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use http::{Method, Response};
use tracing::Span;

use super::error_watch::ErrorWatch;
use crate::add_breadcrumb;
use crate::data::{Breadcrumb, Level, SpanStatus};
use crate::layer::current::at_each_layer;
use crate::router::routing::TOWER;

pub(super) enum Exchange {
    Served { endpoint: String, errors: ErrorWatch },
    Made { method: Method, url: String },
}

pin_project_lite::pin_project! {
    /// The future of a [`ServerService`](super::ServerService) or a
    /// [`ClientService`](super::ClientService).
    pub struct ResponseFuture<F> {
        #[pin]
        inner: F,
        // Taken at the response, so that the span ends then and not when the future is dropped.
        pending: Option<Pending>,
    }
}

struct Pending {
    span: Span,
    exchange: Exchange,
    /// What to record if it is dropped now.
    status: SpanStatus,
}

impl Drop for Pending {
    fn drop(&mut self) {
        self.span.record("sentry.status", self.status.name());
    }
}

impl<F> ResponseFuture<F> {
    pub(super) fn new(inner: F, span: Span, exchange: Exchange) -> Self {
        Self { inner, pending: Some(Pending { span, exchange, status: SpanStatus::Cancelled }) }
    }
}

impl<F: Future<Output = Result<Response<B>, E>>, B, E> Future for ResponseFuture<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        let Some(Pending { span, exchange, status }) = this.pending else {
            return this.inner.poll(context);
        };
        let entered = span.enter();
        // It stays so if the service panics or fails.
        *status = SpanStatus::InternalError;
        let polled = match exchange {
            Exchange::Served { errors, .. } => errors.during(|| this.inner.poll(context)),
            Exchange::Made { .. } => this.inner.poll(context),
        };
        let Poll::Ready(result) = polled else {
            *status = SpanStatus::Cancelled;
            return Poll::Pending;
        };
        let code = result.as_ref().ok().map(|response| response.status().as_u16());
        *status = code.map_or(*status, status_of);
        span.record("http.response.status_code", code);
        exchange.report(code);
        drop(entered);
        *this.pending = None;
        Poll::Ready(result)
    }
}

impl<F> fmt::Debug for ResponseFuture<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}

impl Exchange {
    /// `code` is `None` if the service failed without a response.
    fn report(&self, code: Option<u16>) {
        match (self, code) {
            (Self::Served { endpoint, errors }, Some(code)) => {
                let is_failure = at_each_layer(|place| {
                    Some(
                        place
                            .client()?
                            .settings
                            .failed_request_status_codes
                            .iter()
                            .any(|codes| codes.contains(&code)),
                    )
                });
                // An error that the handler has sent says more than its status could.
                if is_failure == Some(true) && !errors.has_seen_one() {
                    tracing::error!(target: TOWER, { sentry.fingerprint = format_args!("{endpoint},{code}") }, "{endpoint} answered {code}");
                }
            }
            (Self::Served { .. }, None) => {}
            (Self::Made { method, url }, _) => {
                let mut crumb = Breadcrumb::new("http", "");
                crumb.set_kind("http");
                crumb.set_level(if code.is_some_and(|code| code < 400) {
                    Level::Info
                } else {
                    Level::Warning
                });
                let data = [("method", method.as_str().into()), ("url", url.as_str().into())];
                let all = data
                    .into_iter()
                    .chain(code.map(|code| ("status_code", u32::from(code).into())));
                crumb.data_mut().extend(all.map(|(key, value)| (key.to_owned(), value)));
                add_breadcrumb(crumb);
            }
        }
    }
}

fn status_of(code: u16) -> SpanStatus {
    match code {
        ..=399 => SpanStatus::Ok,
        401 => SpanStatus::Unauthenticated,
        403 => SpanStatus::PermissionDenied,
        404 => SpanStatus::NotFound,
        409 => SpanStatus::AlreadyExists,
        429 => SpanStatus::ResourceExhausted,
        499 => SpanStatus::Cancelled,
        400..=498 => SpanStatus::InvalidArgument,
        501 => SpanStatus::Unimplemented,
        503 => SpanStatus::Unavailable,
        504 => SpanStatus::DeadlineExceeded,
        _ => SpanStatus::InternalError,
    }
}
