//! The built-in HTTP client. It takes a `Request`, and gives back a `Response` or the reason why
//! none came.
//!
//! It runs on a sender's thread and blocks it, so the caller must hold no lock. Only a name lookup
//! gets a thread of its own, because the system's lookup has no time-out.
//!
//! Start with `HttpClient` below. `proxy.rs` and `tls.rs` check the settings, `resolver.rs` looks up
//! names, and `agent.rs` holds everything that depends on ureq's unstable interfaces.

mod address;
mod agent;
mod proxy;
mod resolver;
#[cfg(feature = "rustls")]
mod tls;

use std::io::Read;
use std::sync::OnceLock;

use ureq::http::Uri;
use ureq::{Agent, Proxy};

use self::address::is_https;
use self::agent::{AgentSettings, LONGEST_TIMEOUT, explain};
use super::exchange::{Request, Response};
use super::verify::VerifyError;
use crate::config::DeliverySettings;

/// The status decides. The body is read only to free the connection and to explain a refusal.
const MAX_BODY_BYTES: u64 = 16 * 1024;

/// The open connections to one server. Dropping this closes them.
#[derive(Default)]
pub(super) struct Connections(OnceLock<Agent>);

/// Checked settings, from which [`Connections`] are set up on first use.
pub(super) struct HttpClient {
    uri: Uri,
    settings: AgentSettings,
}

impl HttpClient {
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
        let settings = AgentSettings {
            proxy,
            connect_timeout: settings.connect_timeout.min(LONGEST_TIMEOUT),
            request_timeout: settings.request_timeout.min(LONGEST_TIMEOUT),
            max_connections: settings.max_connections,
            #[cfg(feature = "rustls")]
            roots: Some(tls::ExtraRoots::new(settings.ca_certs.as_deref())?).filter(|_| needs_tls),
        };
        Ok(Self { uri, settings })
    }

    pub(super) fn proxy(&self) -> Option<&Proxy> {
        self.settings.proxy.as_ref()
    }

    pub(super) fn post(
        &self,
        request: &Request<'_>,
        connections: &Connections,
    ) -> Result<Response, VerifyError> {
        let post = connections.0.get_or_init(|| self.settings.agent()).post(self.uri.clone());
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
