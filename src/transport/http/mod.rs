//! The built-in HTTP client.

mod connection;
mod proxy;
mod resolver;
#[cfg(feature = "rustls")]
mod tls;

use std::io::Read;
use std::sync::OnceLock;
use std::time::Duration;

use ureq::http::Uri;
use ureq::unversioned::transport::{Connector, DefaultConnector};
use ureq::{Agent, Error, Proxy, Timeout};

use self::connection::Thrift;
use self::resolver::{CachingResolver, LookupFailed};
use super::verify::VerifyErrorKind;
use super::{Request, Response, VerifyError};
use crate::config::DeliverySettings;

/// The status decides; the body is read only to free the connection and to explain a refusal.
const MAX_BODY_BYTES: u64 = 16 * 1024;
const BODY_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_HEADER_BYTES: usize = 32 * 1024;
/// Keeps the sum of a time-out and the clock from overflowing.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(24 * 60 * 60);

/// Open connections and the address they lead to. Dropping it closes them.
#[derive(Default)]
pub(super) struct Connections(OnceLock<Agent>);

/// Checked settings, from which [`Connections`] are set up on first use.
pub(super) struct Http {
    uri: Uri,
    proxy: Option<Proxy>,
    connect_timeout: Duration,
    request_timeout: Duration,
    max_connections: usize,
    #[cfg(feature = "rustls")]
    tls: Option<tls::Trust>,
}

impl Http {
    pub(super) fn new(url: &str, settings: &DeliverySettings) -> Result<Self, String> {
        let is_web = |uri: &Uri| matches!(uri.scheme_str(), Some("http" | "https"));
        let uri = url.parse().ok().filter(is_web).ok_or(
            "the address is not a valid URL; write it like `http://localhost:8969/stream`",
        )?;
        let proxy = proxy::choose(&uri, settings)?;
        let needs_tls = proxy.iter().map(Proxy::uri).chain([&uri]).any(is_https);
        if needs_tls && !cfg!(feature = "rustls") {
            return Err("`https` needs TLS, which this build lacks; turn on the `rustls` feature \
                        of tracing-sentry-router, or set a `transport` of your own"
                .to_owned());
        }
        Ok(Self {
            uri,
            proxy,
            connect_timeout: settings.connect_timeout.min(LONGEST_TIMEOUT),
            request_timeout: settings.request_timeout.min(LONGEST_TIMEOUT),
            max_connections: settings.max_connections,
            #[cfg(feature = "rustls")]
            tls: Some(tls::Trust::new(settings.ca_certs.as_deref())?).filter(|_| needs_tls),
        })
    }

    pub(super) fn way(&self) -> String {
        match &self.proxy {
            Some(proxy) => format!("sending through the proxy {}:{}", proxy.host(), proxy.port()),
            None => "sending directly".to_owned(),
        }
    }

    fn agent(&self) -> Agent {
        let config = Agent::config_builder()
            .http_status_as_error(false)
            .max_redirects(0)
            .proxy(self.proxy.clone())
            .accept_encoding("")
            .timeout_resolve(Some(self.connect_timeout))
            .timeout_connect(Some(self.connect_timeout))
            .timeout_recv_body(Some(BODY_TIMEOUT))
            .timeout_global(Some(self.request_timeout))
            .max_response_header_size(MAX_HEADER_BYTES)
            .input_buffer_size(2 * MAX_HEADER_BYTES)
            .output_buffer_size(MAX_HEADER_BYTES)
            .max_idle_connections(self.max_connections)
            .max_idle_connections_per_host(self.max_connections);
        #[cfg(feature = "rustls")]
        let config = match &self.tls {
            Some(trust) => config.tls_config(trust.config()),
            None => config,
        };
        let connector = DefaultConnector::default().chain(Thrift);
        Agent::with_parts(config.build(), connector, CachingResolver::default())
    }

    pub(super) fn post(
        &self,
        request: &Request<'_>,
        connections: &Connections,
    ) -> Result<Response, VerifyError> {
        let post = connections.0.get_or_init(|| self.agent()).post(self.uri.clone());
        let post = request.headers().fold(post, |post, (name, value)| post.header(name, value));
        let (head, body) = post.send(request.body()).map_err(explain)?.into_parts();

        let mut response = Response::new(head.status.as_u16());
        for (name, value) in &head.headers {
            response = response.header(name.as_str(), &String::from_utf8_lossy(value.as_bytes()));
        }
        let mut text = Vec::new();
        let _ = body.into_reader().take(MAX_BODY_BYTES).read_to_end(&mut text);
        if !head.status.is_success() {
            response.detail.get_or_insert_with(|| String::from_utf8_lossy(&text).into_owned());
        }
        Ok(response)
    }
}

fn is_https(uri: &Uri) -> bool {
    uri.scheme_str() == Some("https")
}

fn explain(error: Error) -> VerifyError {
    let kind = match &error {
        Error::Other(cause) if cause.is::<LookupFailed>() => {
            return VerifyError::unanswered(VerifyErrorKind::NameLookup, cause);
        }
        Error::Timeout(step) => {
            let step =
                if *step == Timeout::Connect { "while connecting" } else { "once connected" };
            return VerifyError::unanswered(VerifyErrorKind::Timeout, step);
        }
        Error::ConnectProxyFailed(_) => VerifyErrorKind::Proxy,
        #[cfg(feature = "rustls")]
        error if tls::is_at_fault(error) => VerifyErrorKind::Tls,
        _ => VerifyErrorKind::Connect,
    };
    match error {
        Error::Io(cause) => VerifyError::unanswered(kind, cause),
        error => VerifyError::unanswered(kind, error),
    }
}
