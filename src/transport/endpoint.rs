//! Makes one request to a project's server, and decides what the answer means.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::backoff::doubled;
use super::http::{Connections, Http};
use super::parcel::{self, Part, total};
use super::stats::described;
use super::verify::VerifyErrorKind;
use super::{Project, Request, Response, Transport, VerifyError, limits};
use crate::config::DeliverySettings;
use crate::config::dsn::Dsn;
use crate::protocol::outcome::{Category, Reason};
use crate::protocol::{SDK_NAME, SDK_VERSION};
use crate::sys::thread::shielded;

const FIRST_VIEWER_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_VIEWER_PAUSE: Duration = Duration::from_secs(60);
/// How much of a server's own words a message repeats, in characters.
const MAX_DETAIL: usize = 200;

pub(super) struct Endpoint {
    /// For messages and statistics. It holds no key.
    pub(super) name: String,
    url: String,
    headers: Vec<(&'static str, String)>,
    carrier: Carrier,
    viewer_failures: AtomicU32,
}

enum Carrier {
    BuiltIn(Http),
    Custom(Arc<dyn Transport>),
}

pub(super) enum Outcome {
    Accepted,
    /// The answer was 429.
    Limited(VerifyError),
    Failed {
        error: VerifyError,
        reason: Reason,
        may_retry: bool,
    },
}

impl Outcome {
    pub(super) fn may_retry(&self) -> bool {
        matches!(self, Self::Failed { may_retry: true, .. })
    }
}

impl Endpoint {
    pub(super) fn sentry(
        dsn: &Dsn,
        settings: &DeliverySettings,
        transport: Option<Arc<dyn Transport>>,
    ) -> Result<Self, String> {
        let url = dsn.envelope_url();
        let carrier = match transport {
            Some(transport) => Carrier::Custom(transport),
            None => Carrier::BuiltIn(Http::new(&url, settings)?),
        };
        let mut auth = format!(
            "Sentry sentry_key={}, sentry_version=7, sentry_client={SDK_NAME}/{SDK_VERSION}",
            dsn.public_key
        );
        auth.extend(dsn.secret.iter().flat_map(|secret| [", sentry_secret=", secret]));
        let mut endpoint = Self::new(dsn.to_string(), url, carrier);
        endpoint.headers.extend([("X-Sentry-Auth", auth), ("Content-Encoding", "gzip".to_owned())]);
        Ok(endpoint)
    }

    pub(super) fn viewer(url: &str, settings: &DeliverySettings) -> Result<Self, String> {
        let carrier = Carrier::BuiltIn(Http::new(url, settings)?);
        Ok(Self::new("Spotlight".to_owned(), url.to_owned(), carrier))
    }

    fn new(name: String, url: String, carrier: Carrier) -> Self {
        let headers = vec![
            ("Content-Type", "application/x-sentry-envelope".to_owned()),
            ("User-Agent", format!("{SDK_NAME}/{SDK_VERSION}")),
        ];
        Self { name, url, headers, carrier, viewer_failures: AtomicU32::new(0) }
    }

    /// How requests travel, in words.
    pub(super) fn way(&self) -> String {
        match &self.carrier {
            Carrier::BuiltIn(http) => http.way(),
            Carrier::Custom(_) => "sending through the application's transport".to_owned(),
        }
    }

    fn exchange(
        &self,
        body: &[u8],
        is_compressed: bool,
        connections: &Connections,
    ) -> Result<Response, VerifyError> {
        let request = Request { url: &self.url, headers: &self.headers, body };
        let plain = (!is_compressed).then(|| request.envelope());
        let request = Request { body: plain.as_deref().unwrap_or(body), ..request };
        match &self.carrier {
            Carrier::BuiltIn(http) => http.post(&request, connections),
            Carrier::Custom(custom) => custom.send(&request).map_err(|e| VerifyError::from_io(&e)),
        }
    }
}

impl Project {
    /// Sends the parts as one envelope, and puts any rate limit in the answer into force.
    pub(super) fn post(&self, parts: &[&Part], connections: &Connections) -> Outcome {
        let body = parcel::body(parts);
        let is_sentry = self.dsn().is_some();
        let outcome = match shielded(|| self.endpoint.exchange(&body, is_sentry, connections)) {
            Some(Ok(response)) => self.judge(response),
            Some(Err(error)) => Outcome::Failed {
                error: error.cleaned(|text| self.printable(text)),
                reason: Reason::NetworkError,
                may_retry: is_sentry,
            },
            None => Outcome::Failed {
                error: VerifyError::unanswered(VerifyErrorKind::Connect, "the transport panicked"),
                reason: Reason::InternalSdkError,
                may_retry: false,
            },
        };
        if self.is_debug() {
            let what = described(&total(parts.iter().copied()));
            let what = if what.is_empty() { "a client report" } else { &what };
            match &outcome {
                Outcome::Accepted => {
                    self.debug(format_args!("sent {what} in {} bytes", body.len()))
                }
                Outcome::Limited(error) | Outcome::Failed { error, .. } => {
                    self.debug(format_args!("could not send {what}: {error}"));
                }
            }
        }
        if !is_sentry {
            self.pace_viewer(&outcome);
        }
        outcome
    }

    fn judge(&self, mut response: Response) -> Outcome {
        let shared = self.shared();
        for (category, duration) in limits::read(&response) {
            let until = shared.limits.block(category, duration);
            shared.backpressure.strain(limits::now(), until);
            let name = category.map_or("everything", Category::name);
            self.debug(format_args!("the server limits {name} for {duration:?}"));
        }
        if (200..300).contains(&response.status) {
            return Outcome::Accepted;
        }
        let shortened = |text: String| self.printable(&text).chars().take(MAX_DETAIL).collect();
        response.detail = response.detail.map(shortened);
        let error = VerifyError::refused(&response);
        if response.status == 429 {
            return Outcome::Limited(error);
        }
        let may_retry =
            matches!(response.status, 502..=504) && self.settings().retry_gateway_errors;
        Outcome::Failed { error, reason: Reason::SendError, may_retry }
    }

    /// Text from outside, on one line and without the key.
    fn printable(&self, text: &str) -> String {
        let keys =
            self.dsn().into_iter().flat_map(|dsn| dsn.secret.iter().chain([&dsn.public_key]));
        let text = text.replace(char::is_control, " ");
        // Stand-ins such as `key` are ordinary words, and no secret.
        keys.filter(|key| key.len() >= 8).fold(text, |text, key| text.replace(key, "[key]"))
    }

    /// While the viewer is away its data is dropped as under a rate limit, so nothing waits for it.
    fn pace_viewer(&self, outcome: &Outcome) {
        let failures = &self.endpoint.viewer_failures;
        let Outcome::Failed { reason: Reason::NetworkError, .. } = outcome else {
            return failures.store(0, Relaxed);
        };
        let pause = doubled(FIRST_VIEWER_PAUSE, failures.fetch_add(1, Relaxed));
        self.shared().limits.block(None, pause.min(LONGEST_VIEWER_PAUSE));
    }

    /// Warns, the first time, that data is dropped over this kind of failure.
    pub(super) fn warn_of(&self, error: &VerifyError, reason: Reason) {
        let once = match (error.kind(), reason) {
            (VerifyErrorKind::KeyRefused, _) => &self.warnings.key_refused,
            (_, Reason::SendError) => &self.warnings.rejected,
            _ => &self.warnings.unreachable,
        };
        self.warn(once, format_args!("dropping data: {error}"));
    }

    /// Counts what will not be tried again.
    pub(super) fn count_outcome(&self, outcome: &Outcome, quantities: &[(Category, u64)]) {
        let ledger = &self.shared().ledger;
        match outcome {
            Outcome::Accepted => ledger.sent.add(quantities),
            Outcome::Limited(_) => ledger.discard_unreported(quantities),
            Outcome::Failed { reason, .. } => ledger.discard(*reason, quantities),
        }
    }
}
