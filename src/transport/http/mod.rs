//! The built-in HTTP client. It takes a `Request`, and gives back a `Response` or the reason why
//! none came.
//!
//! It runs on a sender's thread and blocks it, so the caller must hold no lock. Only a name lookup
//! gets a thread of its own, because the system's lookup has no time-out.
//!
//! Start with `HttpClient` below. `proxy.rs` and `tls.rs` check the settings, `connections.rs` and
//! `resolver.rs` hold what all projects share, each under a brief lock of its own, and `agent.rs`
//! has everything that depends on ureq's unstable interfaces.

mod address;
mod agent;
mod connections;
mod proxy;
mod resolver;
#[cfg(feature = "rustls")]
mod tls;

use std::io::Read;
use std::sync::Arc;
use std::time::Instant;

use ureq::http::Uri;
use ureq::{Body, Proxy};

use self::address::{host_and_port, is_https};
pub(super) use self::agent::IDLE_TIMEOUT;
use self::agent::{AgentSettings, LONGEST_TIMEOUT, RequestHead, explain, is_tunnel_refused};
use self::connections::Connections;
pub(super) use self::connections::close_idle_connections;
use super::exchange::{Request, Response};
use super::verify::{VerifyError, VerifyErrorKind};
use crate::config::DeliverySettings;

/// The status decides. The body is read only to free the connection and to explain a refusal.
const MAX_BODY_BYTES: u64 = 16 * 1024;

/// Sends one project's requests. It holds checked settings, and no connection.
pub(super) struct HttpClient {
    uri: Uri,
    head: Arc<RequestHead>,
    /// A proxy can be handed a plain HTTP request whole, with this address and this head.
    forwarding: Option<(Uri, Arc<RequestHead>)>,
    settings: AgentSettings,
}

impl HttpClient {
    /// Every request will have the URL and the headers of `request`. No logger is shown `keys`.
    pub(super) fn new(
        request: &Request<'_>,
        keys: &[String],
        settings: &DeliverySettings,
    ) -> Result<Self, String> {
        let is_web = |uri: &Uri| matches!(uri.scheme_str(), Some("http" | "https"));
        let uri = request.url.parse().ok().filter(is_web).ok_or(
            "the address is not a valid URL; write it like `http://localhost:8969/stream`",
        )?;
        let proxy = proxy::choose(&uri, settings)?;
        let needs_tls = proxy.iter().map(Proxy::uri).chain([&uri]).any(is_https);
        if needs_tls && !cfg!(feature = "rustls") {
            return Err("`https` needs TLS, which this build lacks; turn on the `rustls` feature \
                        of tracing-sentry-router, or set a `transport` of your own"
                .to_owned());
        }
        let forwarding = proxy.as_ref().filter(|_| !is_https(&uri)).and_then(|proxy| {
            let password = proxy::authorization(proxy);
            let password = password.as_deref().map(|value| ("Proxy-Authorization", value));
            let head = RequestHead::new(request.url, request.headers().chain(password), keys);
            Some((proxy::without_password(proxy)?, head))
        });
        let path = uri.path_and_query().map_or("/", |path| path.as_str());
        let head = RequestHead::new(path, request.headers(), keys);
        let settings = AgentSettings {
            server: uri.authority().cloned(),
            proxy,
            connect_timeout: settings.connect_timeout.min(LONGEST_TIMEOUT),
            request_timeout: settings.request_timeout.min(LONGEST_TIMEOUT),
            #[cfg(feature = "rustls")]
            roots: Some(tls::ExtraRoots::new(settings.ca_certs.as_deref())?).filter(|_| needs_tls),
        };
        Ok(Self { uri, head, forwarding, settings })
    }

    pub(super) fn proxy_address(&self) -> Option<String> {
        self.proxy().map(|proxy| format!("{}:{}", proxy.host(), proxy.port()))
    }

    fn proxy(&self) -> Option<&Proxy> {
        self.settings.proxy.as_ref()
    }

    /// A `deadline` is for a request on the application's thread. It gets a connection of its own,
    /// because there may be no background thread to close a shared one later.
    pub(super) fn post(
        &self,
        body: &[u8],
        deadline: Option<Instant>,
    ) -> Result<Response, VerifyError> {
        let connections = match deadline {
            Some(_) => Arc::default(),
            None => connections::shared(&self.settings),
        };
        let result = self.send(body, &connections, deadline);
        // The host may have moved, and left a gateway or nothing at all at its old address.
        if result.as_ref().map_or(true, Response::is_gateway_error)
            && connections::retire(&connections)
        {
            resolver::expire(host_and_port(self.proxy().map_or(&self.uri, Proxy::uri)).0);
        }
        result
    }

    fn send(
        &self,
        body: &[u8],
        connections: &Connections,
        deadline: Option<Instant>,
    ) -> Result<Response, VerifyError> {
        let forwarding = self.forwarding.as_ref();
        let (proxy, head) = match forwarding.filter(|_| connections.to_proxy.get().is_some()) {
            Some(forwarding) => forwarding,
            None => {
                let new_agent = || self.settings.agent(self.proxy(), deadline);
                let request = connections.to_server.get_or_init(new_agent).post(&self.uri);
                match (self.head.send(request, body), forwarding) {
                    (Err(error), Some(forwarding)) if is_tunnel_refused(&error) => forwarding,
                    (answer, _) => return answer.map(read).map_err(explain),
                }
            }
        };
        let agent = connections.to_proxy.get_or_init(|| self.settings.agent(None, deadline));
        let host = self.uri.authority().map_or("", |authority| authority.as_str());
        let answer = head.send(agent.post(proxy).header("Host", host), body).map_err(explain)?;
        let is_from_sentry = answer.headers().contains_key("x-sentry-error");
        let response = read(answer);
        // Sentry explains a refusal in that header or in JSON, and a proxy does neither.
        let is_json = response.detail.as_ref().is_some_and(|detail| detail.starts_with('{'));
        if matches!(response.status, 403 | 405 | 407 | 501..=504) && !is_from_sentry && !is_json {
            let cause =
                format!("it refuses CONNECT, and answers {} to a plain request", response.status);
            return Err(VerifyError::unanswered(VerifyErrorKind::Proxy, cause));
        }
        Ok(response)
    }
}

fn read(answer: ureq::http::Response<Body>) -> Response {
    let (head, body) = answer.into_parts();
    let mut response = Response::new(head.status.as_u16());
    for (name, value) in &head.headers {
        response = response.header(name.as_str(), &String::from_utf8_lossy(value.as_bytes()));
    }
    let mut text = Vec::new();
    let _ = body.into_reader().take(MAX_BODY_BYTES).read_to_end(&mut text);
    if !head.status.is_success() {
        response.detail.get_or_insert_with(|| String::from_utf8_lossy(&text).into_owned());
    }
    response
}
