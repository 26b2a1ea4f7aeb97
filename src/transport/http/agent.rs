//! Sets up ureq. All that relies on `ureq::unversioned`, on the order of ureq's calls or on the
//! shape of its errors is in this file, and the test at its end fails if that order changes.

use std::net::SocketAddr;
use std::time::Duration;

use ureq::config::Config;
use ureq::http::Uri;
use ureq::unversioned::resolver::{ResolvedSocketAddrs, Resolver};
use ureq::unversioned::transport::{
    Buffers, ConnectionDetails, Connector, DefaultConnector, NextTimeout, Transport, time,
};
use ureq::{Agent, Error, Proxy, Timeout};

use super::address::{host_and_port, ip_address};
use super::resolver::CachingResolver;
use crate::transport::verify::{VerifyError, VerifyErrorKind};

/// This keeps the sum of a time-out and the clock from overflowing.
pub(super) const LONGEST_TIMEOUT: Duration = Duration::from_secs(24 * 60 * 60);
const BODY_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_HEADER_BYTES: usize = 32 * 1024;
/// ureq's list of addresses holds no more.
const MAX_ADDRESSES: usize = 16;

pub(super) struct AgentSettings {
    pub(super) proxy: Option<Proxy>,
    pub(super) connect_timeout: Duration,
    pub(super) request_timeout: Duration,
    pub(super) max_connections: usize,
    /// It is `None` if neither the server nor the proxy uses TLS.
    #[cfg(feature = "rustls")]
    pub(super) roots: Option<super::tls::ExtraRoots>,
}

impl AgentSettings {
    pub(super) fn agent(&self) -> Agent {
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
        let config = match &self.roots {
            Some(roots) => config.tls_config(tls_config(roots.all().collect())),
            None => config,
        };
        let connector = DefaultConnector::default().chain(WrapConnection);
        Agent::with_parts(config.build(), connector, Lookups::default())
    }
}

/// The provider is passed by hand, because the process-wide one is the application's to choose.
#[cfg(feature = "rustls")]
#[allow(deprecated, reason = "ring has no post-quantum key exchange, but is far lighter to build")]
fn tls_config(roots: Vec<ureq::tls::Certificate<'static>>) -> ureq::tls::TlsConfig {
    ureq::tls::TlsConfig::builder()
        .unversioned_rustls_crypto_provider(rustls::crypto::ring::default_provider().into())
        .root_certs(ureq::tls::RootCerts::Specific(roots.into()))
        .build()
}

pub(super) fn explain(error: Error) -> VerifyError {
    let kind = match &error {
        // Only `Lookups` makes this kind of error.
        Error::Other(cause) => {
            return VerifyError::unanswered(VerifyErrorKind::NameLookup, cause);
        }
        Error::Timeout(step) => {
            let step =
                if *step == Timeout::Connect { "while connecting" } else { "once connected" };
            return VerifyError::unanswered(VerifyErrorKind::Timeout, step);
        }
        Error::ConnectProxyFailed(_) => VerifyErrorKind::Proxy,
        #[cfg(feature = "rustls")]
        Error::Tls(_) | Error::Rustls(_) => VerifyErrorKind::Tls,
        #[cfg(feature = "rustls")]
        Error::Io(error) if error.get_ref().is_some_and(|cause| cause.is::<rustls::Error>()) => {
            VerifyErrorKind::Tls
        }
        _ => VerifyErrorKind::Connect,
    };
    match error {
        Error::Io(cause) => VerifyError::unanswered(kind, cause),
        error => VerifyError::unanswered(kind, error),
    }
}

#[derive(Debug, Default)]
struct Lookups(CachingResolver);

impl Resolver for Lookups {
    fn resolve(
        &self,
        uri: &Uri,
        _: &Config,
        timeout: NextTimeout,
    ) -> Result<ResolvedSocketAddrs, Error> {
        let (host, port) = host_and_port(uri);
        let addresses = match ip_address(host) {
            Some(address) => Ok(vec![SocketAddr::new(address, port)]),
            None => self.0.look_up(host, port, LONGEST_TIMEOUT.min(*timeout.after)),
        };
        let addresses =
            addresses.map_err(|cause| Error::Other(format!("{host}: {cause}").into()))?;
        let mut resolved = self.empty();
        addresses.into_iter().take(MAX_ADDRESSES).for_each(|address| resolved.push(address));
        Ok(resolved)
    }
}

#[derive(Debug)]
struct WrapConnection;

impl<T: Transport> Connector<T> for WrapConnection {
    type Out = Connection<T>;

    fn connect(&self, _: &ConnectionDetails, inner: Option<T>) -> Result<Option<Self::Out>, Error> {
        Ok(inner.map(|inner| Connection {
            inner,
            held: Vec::new(),
            is_between_requests: true,
            is_in_use: false,
        }))
    }
}

/// Spares a request most of the twelve system calls that ureq would make for it.
///
/// ureq writes head and body apart, sets a new time-out for each step, and tests a connection both
/// when it enters the pool and when it leaves. That costs more than encoding a transaction.
struct Connection<T> {
    inner: T,
    /// A request's head, until its body comes. Every request has one.
    held: Vec<u8>,
    /// Whether the next write starts a request, and is not a part of its body.
    is_between_requests: bool,
    /// From a held head until the pool takes it back, untested. The connection to a proxy holds
    /// none, so it is tested whenever the tunnel over it asks.
    is_in_use: bool,
}

impl<T: Transport> Transport for Connection<T> {
    fn buffers(&mut self) -> &mut dyn Buffers {
        self.inner.buffers()
    }

    fn transmit_output(&mut self, amount: usize, timeout: NextTimeout) -> Result<(), Error> {
        let (room, timeout) = (self.inner.buffers().output().len(), rounded(timeout));
        let output = &self.inner.buffers().output()[..amount];
        if self.held.is_empty() {
            if std::mem::take(&mut self.is_between_requests) && is_head_alone(output) {
                self.held.extend_from_slice(output);
                self.is_in_use = true;
                return Ok(());
            }
            return self.inner.transmit_output(amount, timeout);
        }
        self.held.extend_from_slice(output);
        let result = self.held.chunks(room).try_for_each(|chunk| {
            self.inner.buffers().output()[..chunk.len()].copy_from_slice(chunk);
            self.inner.transmit_output(chunk.len(), timeout)
        });
        self.held.clear();
        result
    }

    fn await_input(&mut self, timeout: NextTimeout) -> Result<bool, Error> {
        self.is_between_requests = true;
        self.inner.await_input(rounded(timeout))
    }

    fn is_open(&mut self) -> bool {
        std::mem::take(&mut self.is_in_use) || self.inner.is_open()
    }

    fn is_tls(&self) -> bool {
        self.inner.is_tls()
    }
}

/// The held head has the key.
impl<T> std::fmt::Debug for Connection<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Connection").finish_non_exhaustive()
    }
}

/// The connection to a proxy is one of these too. It carries `CONNECT`, and requests already joined.
fn is_head_alone(output: &[u8]) -> bool {
    let end = output.windows(4).position(|four| four == b"\r\n\r\n");
    output.starts_with(b"POST ") && end.is_some_and(|end| end + 4 == output.len())
}

/// Drops what is below a tenth of a second, as ureq leaves a socket's time-out alone if it is equal.
fn rounded(mut timeout: NextTimeout) -> NextTimeout {
    if let time::Duration::Exact(after) = &mut timeout.after
        && after.as_secs() > 0
    {
        *after = Duration::new(after.as_secs(), after.subsec_nanos() / 100_000_000 * 100_000_000);
    }
    timeout
}

#[cfg(test)]
mod tests {
    use std::sync::{Arc, Mutex};

    use ureq::unversioned::transport::LazyBuffers;

    use super::*;

    /// Stands in for the network, and notes each call with the thread that made it.
    #[derive(Clone, Debug, Default)]
    struct Calls(Arc<Mutex<Vec<(std::thread::ThreadId, String)>>>);

    #[derive(Debug)]
    struct Recorder(Calls, LazyBuffers);

    impl Calls {
        fn note(&self, call: &str) {
            self.0.lock().unwrap().push((std::thread::current().id(), call.to_owned()));
        }
    }

    impl Connector for Calls {
        type Out = Recorder;

        fn connect(&self, _: &ConnectionDetails, _: Option<()>) -> Result<Option<Recorder>, Error> {
            self.note("connect");
            Ok(Some(Recorder(self.clone(), LazyBuffers::new(1024, 1024))))
        }
    }

    impl Transport for Recorder {
        fn buffers(&mut self) -> &mut dyn Buffers {
            &mut self.1
        }

        fn transmit_output(&mut self, amount: usize, _: NextTimeout) -> Result<(), Error> {
            let text = str::from_utf8(&self.1.output()[..amount]).unwrap();
            let is_head = text.starts_with("POST / HTTP/1.1\r\n") && text.ends_with("\r\n\r\n");
            self.0.note(if is_head { "head" } else { text });
            Ok(())
        }

        fn await_input(&mut self, _: NextTimeout) -> Result<bool, Error> {
            let answer = b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n";
            self.1.input_append_buf()[..answer.len()].copy_from_slice(answer);
            self.1.input_appended(answer.len());
            self.0.note("read");
            Ok(true)
        }

        fn is_open(&mut self) -> bool {
            self.0.note("is_open");
            true
        }
    }

    #[test]
    fn ureq_calls_a_connection_in_the_order_that_the_wrapper_relies_on() {
        let (calls, config) = (Calls::default(), Agent::config_builder().proxy(None).build());
        let agent = Agent::with_parts(config, calls.clone(), Lookups::default());

        (0..2).for_each(|_| drop(agent.post("http://127.0.0.1/").send("body").unwrap()));

        let (threads, calls): (Vec<_>, Vec<_>) = calls.0.lock().unwrap().drain(..).unzip();
        assert!(threads.iter().all(|&thread| thread == std::thread::current().id()));
        assert_eq!(
            calls.join(" "),
            "connect head body read is_open is_open head body read is_open",
            "ureq has changed how it uses a connection, so `Connection` must be reviewed"
        );
    }
}
