//! Why a request did not get through, in words that give the way out.

use std::{fmt, io};

use super::exchange::Response;

/// Why a project did not accept a test event. It displays the cause and the fix, and no key.
#[derive(Clone, Debug)]
pub struct VerifyError {
    kind: VerifyErrorKind,
    message: String,
}

/// The step at which a test event failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum VerifyErrorKind {
    /// The name of the host, or of the proxy, has no address.
    NameLookup,
    /// The connection was refused or broken, or what answered did not speak HTTP.
    Connect,
    /// The proxy refused to connect to the host.
    Proxy,
    /// The TLS handshake failed, most often over an untrusted certificate.
    Tls,
    /// No answer came in time.
    Timeout,
    /// The server answered 401 or 403.
    KeyRefused,
    /// The server answered 429.
    RateLimited,
    /// The server answered with another status that is not a success.
    Rejected,
}

impl VerifyError {
    /// The step that failed.
    pub fn kind(&self) -> VerifyErrorKind {
        self.kind
    }

    /// No answer came.
    pub(super) fn unanswered(kind: VerifyErrorKind, cause: impl fmt::Display) -> Self {
        let message = match kind {
            VerifyErrorKind::NameLookup => format!(
                "the name lookup failed ({cause}); check the host's name and this machine's DNS"
            ),
            VerifyErrorKind::Proxy => format!(
                "the proxy did not connect ({cause}); check its address and password, \
                 or list the host in `no_proxy`"
            ),
            VerifyErrorKind::Tls => format!(
                "TLS failed ({cause}); if the server or a proxy uses a private CA, \
                 name its PEM file in `ca_certs`"
            ),
            VerifyErrorKind::Timeout => format!(
                "no answer came in time ({cause}); check for a firewall or a missing proxy, \
                 or raise `connect_timeout` and `request_timeout`"
            ),
            _ => format!(
                "the connection failed ({cause}); check the scheme, host and port, \
                 and that the server and any proxy are running"
            ),
        };
        Self { kind, message }
    }

    /// An application's own transport failed.
    pub(super) fn from_io(error: &io::Error) -> Self {
        let is_late = error.kind() == io::ErrorKind::TimedOut;
        let kind = if is_late { VerifyErrorKind::Timeout } else { VerifyErrorKind::Connect };
        Self::unanswered(kind, error)
    }

    /// The answer was not a success.
    pub(super) fn refused(response: &Response) -> Self {
        use VerifyErrorKind::{KeyRefused, RateLimited, Rejected};
        let (kind, advice) = match response.status {
            401 | 403 => (
                KeyRefused,
                "it refuses the DSN's key, so copy the DSN again from the project's Client Keys \
                 page in Sentry and check that the key is enabled",
            ),
            429 => (RateLimited, "wait, or raise the project's quota or rate limit in Sentry"),
            300..=399 => {
                (Rejected, "redirects are not followed, so put the final address in the DSN")
            }
            413 => (Rejected, "send smaller attachments, or raise the server's or proxy's limit"),
            502..=504 => (
                Rejected,
                "a gateway could not reach the server; set `retry_gateway_errors` to retry \
                 such answers, and `spool_dir` to outlast a long outage",
            ),
            500.. => (Rejected, "the fault is in the server or in a proxy before it"),
            _ => (Rejected, "check the DSN's key, path and project id"),
        };
        let detail = response.detail.as_deref().map(str::trim).filter(|text| !text.is_empty());
        let detail = detail.map(|text| format!(" ({text})")).unwrap_or_default();
        Self { kind, message: format!("the server answered {}{detail}; {advice}", response.status) }
    }

    /// Rewrites the message, which may quote a server or a transport.
    pub(super) fn cleaned(self, clean: impl FnOnce(&str) -> String) -> Self {
        Self { kind: self.kind, message: clean(&self.message) }
    }
}

impl fmt::Display for VerifyError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for VerifyError {}
