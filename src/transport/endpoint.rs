//! Makes one request to a server, and decides what the answer means. It knows of no queue.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::backoff::doubled;
use super::compressed::{self, CompressedItem, total};
use super::diagnostics::Diagnostics;
use super::exchange::{Request, Response, Transport};
use super::http::{Connections, HttpClient};
use super::rate_limits::{self, RateLimit};
use super::stats::described;
use super::verify::{VerifyError, VerifyErrorKind};
use crate::config::DeliverySettings;
use crate::config::dsn::Dsn;
use crate::protocol::outcome::{Category, Reason};
use crate::protocol::{SDK_NAME, SDK_VERSION};
use crate::sys::thread::shielded;

const FIRST_SPOTLIGHT_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_SPOTLIGHT_PAUSE: Duration = Duration::from_secs(60);
/// How much of a server's own words a message repeats, in characters.
const MAX_DETAIL: usize = 200;

pub(super) struct Endpoint {
    /// It is `None` for Spotlight.
    pub(super) dsn: Option<Dsn>,
    url: String,
    headers: Vec<(&'static str, String)>,
    client: Client,
    retry_gateway_errors: bool,
    spotlight_failures: AtomicU32,
}

enum Client {
    BuiltIn(HttpClient),
    Custom(Arc<dyn Transport>),
}

pub(super) type SendResult = Result<(), SendFailure>;

pub(super) struct SendFailure {
    pub(super) error: VerifyError,
    /// What the data is counted under if it is not tried again.
    pub(super) reason: Reason,
    pub(super) may_retry: bool,
}

impl Endpoint {
    pub(super) fn sentry(
        dsn: Dsn,
        settings: &DeliverySettings,
        transport: Option<Arc<dyn Transport>>,
    ) -> Result<Self, String> {
        let url = dsn.envelope_url();
        let client = match transport {
            Some(transport) => Client::Custom(transport),
            None => Client::BuiltIn(HttpClient::new(&url, settings)?),
        };
        let mut auth = format!(
            "Sentry sentry_key={}, sentry_version=7, sentry_client={SDK_NAME}/{SDK_VERSION}",
            dsn.public_key
        );
        auth.extend(dsn.secret.iter().flat_map(|secret| [", sentry_secret=", secret]));
        let mut endpoint = Self { dsn: Some(dsn), ..Self::new(url, client, settings) };
        endpoint.headers.extend([("X-Sentry-Auth", auth), ("Content-Encoding", "gzip".to_owned())]);
        Ok(endpoint)
    }

    pub(super) fn spotlight(url: &str, settings: &DeliverySettings) -> Result<Self, String> {
        Ok(Self::new(url.to_owned(), Client::BuiltIn(HttpClient::new(url, settings)?), settings))
    }

    fn new(url: String, client: Client, settings: &DeliverySettings) -> Self {
        let headers = vec![
            ("Content-Type", "application/x-sentry-envelope".to_owned()),
            ("User-Agent", format!("{SDK_NAME}/{SDK_VERSION}")),
        ];
        let retry_gateway_errors = settings.retry_gateway_errors;
        Self { dsn: None, url, headers, client, retry_gateway_errors, spotlight_failures: 0.into() }
    }

    /// Says how requests travel.
    pub(super) fn describe(&self) -> String {
        match &self.client {
            Client::BuiltIn(http) => http.proxy().map_or("sending directly".to_owned(), |proxy| {
                format!("sending through the proxy {}:{}", proxy.host(), proxy.port())
            }),
            Client::Custom(_) => "sending through the application's transport".to_owned(),
        }
    }

    /// Sends the items as one envelope. Also returns the rate limits that now apply.
    pub(super) fn post(
        &self,
        items: &[&CompressedItem],
        connections: &Connections,
        diagnostics: &Diagnostics,
    ) -> (SendResult, Vec<RateLimit>) {
        let (body, mut limits) = (compressed::body(items), Vec::new());
        let result = match shielded(|| self.exchange(&body, connections)) {
            Some(Ok(response)) => {
                limits = rate_limits::read(&response);
                self.interpret(response)
            }
            Some(Err(error)) => {
                let error = error.cleaned(|text| self.printable(text));
                Err(SendFailure {
                    error,
                    reason: Reason::NetworkError,
                    may_retry: self.dsn.is_some(),
                })
            }
            None => {
                let error =
                    VerifyError::unanswered(VerifyErrorKind::Connect, "the transport panicked");
                Err(SendFailure { error, reason: Reason::InternalSdkError, may_retry: false })
            }
        };
        if diagnostics.is_debug() {
            for (category, duration) in &limits {
                let name = category.map_or("everything", Category::name);
                diagnostics.debug(format_args!("the server limits {name} for {duration:?}"));
            }
            let what = described(&total(items.iter().copied()));
            let what = if what.is_empty() { "a client report" } else { &what };
            diagnostics.debug(match &result {
                Ok(()) => format!("sent {what} in {} bytes", body.len()),
                Err(failure) => format!("could not send {what}: {}", failure.error),
            });
        }
        if self.dsn.is_none() {
            limits.extend(self.spotlight_pause(&result));
        }
        (result, limits)
    }

    fn exchange(&self, body: &[u8], connections: &Connections) -> Result<Response, VerifyError> {
        let request = Request { url: &self.url, headers: &self.headers, body };
        // Spotlight is sent the envelope uncompressed.
        let plain = self.dsn.is_none().then(|| request.envelope());
        let request = Request { body: plain.as_deref().unwrap_or(body), ..request };
        match &self.client {
            Client::BuiltIn(http) => http.post(&request, connections),
            Client::Custom(custom) => custom.send(&request).map_err(|e| VerifyError::from_io(&e)),
        }
    }

    fn interpret(&self, mut response: Response) -> SendResult {
        if (200..300).contains(&response.status) {
            return Ok(());
        }
        let shortened = |text: String| self.printable(&text).chars().take(MAX_DETAIL).collect();
        response.detail = response.detail.map(shortened);
        let reason =
            if response.status == 429 { Reason::RateLimitBackoff } else { Reason::SendError };
        let may_retry = matches!(response.status, 502..=504) && self.retry_gateway_errors;
        Err(SendFailure { error: VerifyError::refused(&response), reason, may_retry })
    }

    /// Puts text from outside on one line, and takes the key out of it.
    fn printable(&self, text: &str) -> String {
        let keys = self.dsn.iter().flat_map(|dsn| dsn.secret.iter().chain([&dsn.public_key]));
        let text = text.replace(char::is_control, " ");
        // Stand-ins such as `key` are ordinary words, and no secret.
        keys.filter(|key| key.len() >= 8).fold(text, |text, key| text.replace(key, "[key]"))
    }

    /// While Spotlight is away its data is dropped as under a rate limit, so nothing waits for it.
    fn spotlight_pause(&self, result: &SendResult) -> Option<RateLimit> {
        let Err(SendFailure { reason: Reason::NetworkError, .. }) = result else {
            self.spotlight_failures.store(0, Relaxed);
            return None;
        };
        let pause = doubled(FIRST_SPOTLIGHT_PAUSE, self.spotlight_failures.fetch_add(1, Relaxed));
        Some((None, pause.min(LONGEST_SPOTLIGHT_PAUSE)))
    }
}
