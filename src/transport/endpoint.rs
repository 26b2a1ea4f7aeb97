//! Makes one request to a server, and decides what the answer means. It knows of no queue.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::backoff::doubled;
use super::compressed::{self, CompressedItem, total};
use super::diagnostics::Diagnostics;
use super::exchange::{Request, Response, Transport};
use super::http::HttpClient;
use super::rate_limits::{self, RateLimit};
use super::stats::described;
use super::verify::{VerifyError, VerifyErrorKind};
use crate::config::DeliverySettings;
use crate::config::dsn::Dsn;
use crate::protocol::outcome::{Category, Reason};
use crate::protocol::{SDK_NAME, SDK_VERSION};
use crate::sys::stable_hash;
use crate::sys::thread::shielded;

const FIRST_SPOTLIGHT_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_SPOTLIGHT_PAUSE: Duration = Duration::from_secs(60);
/// How much of a server's own words a message repeats, in characters.
const MAX_DETAIL: usize = 200;

pub(super) struct Endpoint {
    /// It is `None` for Spotlight.
    pub(super) dsn: Option<Dsn>,
    /// It is the same for all endpoints with this host and port.
    pub(super) host: u64,
    url: String,
    keys: Vec<String>,
    headers: Vec<(&'static str, String)>,
    client: Client,
    retry_gateway_errors: bool,
    spotlight_failures: AtomicU32,
}

enum Client {
    BuiltIn(Box<HttpClient>),
    Custom(Arc<dyn Transport>),
}

/// If the server kept the main item, this holds the categories of the others that it dropped.
pub(super) type SendResult = Result<Vec<Category>, SendFailure>;

pub(super) struct SendFailure {
    pub(super) error: VerifyError,
    /// What the data is counted under if it is not tried again.
    pub(super) reason: Reason,
    pub(super) may_retry: bool,
}

impl Endpoint {
    /// Spotlight has a `url` and no `dsn`.
    pub(super) fn new(
        url: String,
        dsn: Option<Dsn>,
        settings: &DeliverySettings,
        transport: Option<Arc<dyn Transport>>,
    ) -> Result<Self, String> {
        let mut headers = vec![
            ("Content-Type", "application/x-sentry-envelope".to_owned()),
            ("User-Agent", format!("{SDK_NAME}/{SDK_VERSION}")),
        ];
        let mut keys = Vec::new();
        if let Some(Dsn { public_key, secret, .. }) = &dsn {
            let mut auth = format!(
                "Sentry sentry_key={public_key}, sentry_version=7, sentry_client={SDK_NAME}/{SDK_VERSION}"
            );
            auth.extend(secret.iter().flat_map(|secret| [", sentry_secret=", secret]));
            headers.extend([("X-Sentry-Auth", auth), ("Content-Encoding", "gzip".to_owned())]);
            // Stand-ins such as `key` are ordinary words, and no secret.
            keys.extend(secret.iter().chain([public_key]).filter(|key| key.len() >= 8).cloned());
        }
        let request = Request { url: &url, headers: &headers, body: &[] };
        let client = match transport {
            Some(transport) => Client::Custom(transport),
            None => Client::BuiltIn(HttpClient::new(&request, &keys, settings)?.into()),
        };
        Ok(Self {
            host: stable_hash(url.split('/').nth(2).unwrap_or_default().as_bytes()),
            retry_gateway_errors: settings.retry_gateway_errors,
            spotlight_failures: AtomicU32::new(0),
            dsn,
            url,
            headers,
            keys,
            client,
        })
    }

    /// Says how requests travel.
    pub(super) fn describe(&self) -> String {
        match &self.client {
            Client::BuiltIn(http) => {
                http.proxy_address().map_or("sending directly".to_owned(), |proxy| {
                    format!("sending through the proxy {proxy}")
                })
            }
            Client::Custom(_) => "sending through the application's transport".to_owned(),
        }
    }

    /// Sends the items as one envelope. Also returns the rate limits that now apply. A request on
    /// the application's own thread has a `deadline`.
    pub(super) fn post(
        &self,
        items: &[&CompressedItem],
        deadline: Option<Instant>,
        diagnostics: &Diagnostics,
    ) -> (SendResult, Vec<RateLimit>) {
        let (body, mut limits) = (compressed::body(items), Vec::new());
        let result = match shielded(|| self.exchange(&body, deadline)) {
            Some(Ok(response)) => {
                limits = rate_limits::read(&response);
                self.interpret(response, items, &limits)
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
                Ok(_) => format!("sent {what} in {} bytes", body.len()),
                Err(failure) => format!("could not send {what}: {}", failure.error),
            });
        }
        if self.dsn.is_none() {
            limits.extend(self.spotlight_pause(&result));
        }
        (result, limits)
    }

    fn exchange(&self, body: &[u8], deadline: Option<Instant>) -> Result<Response, VerifyError> {
        let request = Request { url: &self.url, headers: &self.headers, body };
        // Spotlight is sent the envelope uncompressed.
        let plain = self.dsn.is_none().then(|| request.envelope());
        let request = Request { body: plain.as_deref().unwrap_or(body), ..request };
        match &self.client {
            Client::BuiltIn(http) => http.post(request.body, deadline),
            Client::Custom(custom) => custom.send(&request).map_err(|e| VerifyError::from_io(&e)),
        }
    }

    fn interpret(
        &self,
        mut response: Response,
        items: &[&CompressedItem],
        limits: &[RateLimit],
    ) -> SendResult {
        if (200..300).contains(&response.status) {
            return Ok(Vec::new());
        }
        // Relay answers 429 if it limits any item, and keeps the others unless that is the main one.
        let categories = total(items.iter().copied()).into_iter().map(|(category, _)| category);
        let is_limited =
            |category: &Category| limits.iter().any(|(it, _)| it.is_none_or(|it| it == *category));
        let (main, limited) =
            (categories.clone().next(), categories.filter(is_limited).collect::<Vec<_>>());
        if response.status == 429 && !limited.is_empty() && limited.first() != main.as_ref() {
            return Ok(limited);
        }
        let shortened = |text: String| self.printable(&text).chars().take(MAX_DETAIL).collect();
        response.detail = response.detail.map(shortened);
        let reason =
            if response.status == 429 { Reason::RateLimitBackoff } else { Reason::SendError };
        let may_retry = response.is_gateway_error() && self.retry_gateway_errors;
        Err(SendFailure { error: VerifyError::refused(&response), reason, may_retry })
    }

    /// Puts text from outside on one line, and takes the key out of it.
    fn printable(&self, text: &str) -> String {
        let text = text.replace(char::is_control, " ");
        self.keys.iter().fold(text, |text, key| text.replace(key, "[key]"))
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
