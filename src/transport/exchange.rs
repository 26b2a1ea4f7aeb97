//! One HTTP request and its answer: the part of delivery that an application can replace.

use std::borrow::Cow;
use std::{fmt, io};

/// Carries requests to Sentry in place of the built-in HTTP client.
///
/// It replaces only the exchange: queues, retries, rate limits and the spool work as before, and
/// the proxy, certificate and time-out options do not apply. It is called on background threads,
/// up to `max_connections` at once for each project, and what it logs is not sent to Sentry. If the
/// process cannot start a thread, a flush calls it on its own thread.
///
/// # Example: keep envelopes in memory
///
/// ```
/// use std::{io, sync::Mutex};
/// use tracing_sentry_router::transport::{Request, Response, Transport};
///
/// struct Recorder(Mutex<Vec<Vec<u8>>>);
///
/// impl Transport for Recorder {
///     fn send(&self, request: &Request<'_>) -> io::Result<Response> {
///         self.0.lock().unwrap().push(request.envelope().into_owned());
///         Ok(Response::new(200))
///     }
/// }
/// ```
pub trait Transport: Send + Sync + 'static {
    /// Sends `request` as a `POST` and waits for the answer. It must not follow redirects.
    ///
    /// # Errors
    ///
    /// An error means that no answer came, and the request is tried again later. An answer with
    /// any status, 429 and 500 included, is `Ok`.
    fn send(&self, request: &Request<'_>) -> io::Result<Response>;
}

/// A request that carries one envelope. `Debug` shows no header, as one of them holds the key.
pub struct Request<'a> {
    pub(super) url: &'a str,
    pub(super) headers: &'a [(&'static str, String)],
    pub(super) body: &'a [u8],
}

impl Request<'_> {
    /// The project's envelope endpoint. It holds no key.
    pub fn url(&self) -> &str {
        self.url
    }

    /// The names and values of the headers to send, all but `Host` and `Content-Length`.
    pub fn headers(&self) -> impl Iterator<Item = (&str, &str)> {
        self.headers.iter().map(|(name, value)| (*name, value.as_str()))
    }

    /// The body to send, compressed as the `Content-Encoding` header says.
    pub fn body(&self) -> &[u8] {
        self.body
    }

    /// The envelope, uncompressed: lines of JSON, and the bytes of any attachment.
    pub fn envelope(&self) -> Cow<'_, [u8]> {
        if self.body.starts_with(b"{") {
            return Cow::Borrowed(self.body);
        }
        // The body was compressed by this crate, so it cannot be malformed.
        Cow::Owned(super::gzip::unzip(self.body, usize::MAX).unwrap_or_default())
    }
}

impl fmt::Debug for Request<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut request = f.debug_struct("Request");
        request.field("url", &self.url).field("bytes", &self.body.len()).finish_non_exhaustive()
    }
}

/// The server's answer to a [`Request`].
#[derive(Clone, Debug)]
pub struct Response {
    pub(super) status: u16,
    pub(super) rate_limits: Option<String>,
    pub(super) retry_after: Option<String>,
    /// The server's own words for a refusal.
    pub(super) detail: Option<String>,
}

impl Response {
    /// An answer with this HTTP status and no headers.
    pub fn new(status: u16) -> Self {
        Self { status, rate_limits: None, retry_after: None, detail: None }
    }

    pub(super) fn is_gateway_error(&self) -> bool {
        matches!(self.status, 502..=504)
    }

    /// Adds a header. Pass them all: those that matter, such as `X-Sentry-Rate-Limits` and
    /// `Retry-After`, are picked out whatever their case.
    #[must_use]
    pub fn header(mut self, name: &str, value: &str) -> Self {
        if name.eq_ignore_ascii_case("x-sentry-rate-limits") {
            let limits = self.rate_limits.get_or_insert_default();
            limits.push_str(value);
            limits.push(',');
        } else if name.eq_ignore_ascii_case("retry-after") {
            self.retry_after = Some(value.to_owned());
        } else if name.eq_ignore_ascii_case("x-sentry-error") {
            self.detail = Some(value.to_owned());
        }
        self
    }
}
