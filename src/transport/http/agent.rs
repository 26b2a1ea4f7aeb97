//! Sets up ureq. All that relies on `ureq::unversioned`, on the order of ureq's calls or on the
//! shape of its errors is in this file, and the test at its end fails if that order changes.

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ureq::config::Config;
use ureq::http::uri::Authority;
use ureq::http::{Response, Uri};
use ureq::typestate::WithBody;
use ureq::unversioned::resolver::{ResolvedSocketAddrs, Resolver};
use ureq::unversioned::transport::{
    Buffers, ConnectionDetails, Connector, DefaultConnector, NextTimeout, Transport, time,
};
use ureq::{Agent, Body, Error, Proxy, RequestBuilder, Timeout};

use super::address::{host_and_port, ip_address};
use super::resolver;
use crate::protocol::{SDK_NAME, SDK_VERSION};
use crate::transport::verify::{VerifyError, VerifyErrorKind};

/// This keeps the sum of a time-out and the clock from overflowing.
pub(super) const LONGEST_TIMEOUT: Duration = Duration::from_secs(24 * 60 * 60);
/// How long a thread or a connection waits for more work. Relay closes idle connections after 5 s.
pub(in crate::transport) const IDLE_TIMEOUT: Duration = Duration::from_secs(3);
/// This is as many as `max_connections` can be.
const MAX_IDLE_CONNECTIONS: usize = 64;
const BACK_TO_BACK: Duration = Duration::from_millis(1);
const BODY_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_HEADER_BYTES: usize = 32 * 1024;
/// ureq's list of addresses holds no more.
const MAX_ADDRESSES: usize = 16;

/// Requests can share an agent, and so its connections, if these are equal.
#[derive(Clone, PartialEq)]
pub(super) struct AgentSettings {
    pub(super) server: Option<Authority>,
    pub(super) proxy: Option<Proxy>,
    pub(super) connect_timeout: Duration,
    pub(super) request_timeout: Duration,
    /// It is `None` if neither the server nor the proxy uses TLS.
    #[cfg(feature = "rustls")]
    pub(super) roots: Option<super::tls::ExtraRoots>,
}

impl AgentSettings {
    pub(super) fn agent(&self, proxy: Option<&Proxy>, deadline: Option<Instant>) -> Agent {
        let left =
            deadline.map_or(Duration::MAX, |at| at.saturating_duration_since(Instant::now()));
        let config = Agent::config_builder()
            .http_status_as_error(false)
            .max_redirects(0)
            .proxy(proxy.cloned())
            .accept_encoding("")
            .user_agent(format!("{SDK_NAME}/{SDK_VERSION}"))
            .max_idle_age(IDLE_TIMEOUT)
            .timeout_resolve(Some(self.connect_timeout))
            .timeout_connect(Some(self.connect_timeout))
            .timeout_recv_body(Some(BODY_TIMEOUT))
            .timeout_global(Some(self.request_timeout.min(left)))
            .max_response_header_size(MAX_HEADER_BYTES)
            .input_buffer_size(2 * MAX_HEADER_BYTES)
            .output_buffer_size(MAX_HEADER_BYTES)
            .max_idle_connections(MAX_IDLE_CONNECTIONS)
            .max_idle_connections_per_host(MAX_IDLE_CONNECTIONS);
        #[cfg(feature = "rustls")]
        let config = match &self.roots {
            Some(roots) => config.tls_config(tls_config(roots.all())),
            None => config,
        };
        let connector = DefaultConnector::default().chain(WrapConnection);
        Agent::with_parts(config.build(), connector, Lookups)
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

/// Whether the proxy does not allow `CONNECT`, as opposed to wanting a password or failing to reach
/// the server. ureq gives the proxy's status only inside its message.
pub(super) fn is_tunnel_refused(error: &Error) -> bool {
    let Error::ConnectProxyFailed(message) = error else { return false };
    !["407", "500", "502", "503", "504"].iter().any(|status| message.contains(status))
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

#[derive(Debug)]
struct Lookups;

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
            None => resolver::look_up(host, port, LONGEST_TIMEOUT.min(*timeout.after)),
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
            request: None,
            answers: 0,
            last_answer: Instant::now(),
        }))
    }
}

thread_local! {
    /// The head of the request that this thread is about to write. It has no destructor, because a
    /// flush at exit may run after this thread's destructors have.
    static NEXT_HEAD: Cell<ManuallyDrop<Option<Arc<RequestHead>>>> =
        const { Cell::new(ManuallyDrop::new(None)) };
}

fn swap_next_head(head: Option<Arc<RequestHead>>) -> Option<Arc<RequestHead>> {
    ManuallyDrop::into_inner(NEXT_HEAD.replace(ManuallyDrop::new(head)))
}

/// A request's first line and our headers, which hold the DSN's key. ureq logs every byte of a head
/// that it writes, so it is never given these. [`Connection`] puts them in below it.
pub(super) struct RequestHead {
    text: String,
    keys: Vec<String>,
}

impl RequestHead {
    pub(super) fn new<'a>(
        target: &str,
        headers: impl Iterator<Item = (&'a str, &'a str)>,
        keys: &[String],
    ) -> Arc<Self> {
        let mut text = format!("POST {target} HTTP/1.1");
        // ureq writes `User-Agent` itself, as it needs one for `CONNECT` too.
        let headers = headers.filter(|(name, _)| *name != "User-Agent");
        text.extend(headers.flat_map(|(name, value)| ["\r\n", name, ": ", value]));
        Arc::new(Self { text, keys: keys.to_vec() })
    }

    pub(super) fn send(
        self: &Arc<Self>,
        request: RequestBuilder<WithBody>,
        body: &[u8],
    ) -> Result<Response<Body>, Error> {
        swap_next_head(Some(self.clone()));
        let answer = request.send(body);
        swap_next_head(None);
        answer
    }

    /// ureq logs the answer too, and a server may quote the key in it.
    fn mask_keys(&self, buffers: &mut dyn Buffers) {
        for key in self.keys.iter().map(String::as_bytes) {
            while let Some(at) =
                buffers.input().windows(key.len()).position(|text| text[0] == key[0] && text == key)
            {
                let mut input = buffers.input().to_vec();
                input[at..at + key.len()].fill(b'*');
                buffers.input_consume(input.len());
                buffers.input_append_buf()[..input.len()].copy_from_slice(&input);
                buffers.input_appended(input.len());
            }
        }
    }
}

/// Sits between ureq and TLS, where it completes each request's head. It also spares a request most
/// of its twelve system calls, which cost more than encoding a transaction: ureq writes head and
/// body apart, sets a time-out for each step, and tests a connection on both ways through its pool.
///
/// The connection to a proxy is wrapped too. The tunnel over it has taken the head by the time that
/// it is written to, so it passes everything through.
struct Connection<T> {
    inner: T,
    /// A request's head waits here until its body comes. Every request has a body.
    held: Vec<u8>,
    /// It is set from a request's first write until the pool takes the connection back, untested.
    request: Option<Arc<RequestHead>>,
    answers: u64,
    last_answer: Instant,
}

impl<T: Transport> Transport for Connection<T> {
    fn buffers(&mut self) -> &mut dyn Buffers {
        self.inner.buffers()
    }

    fn transmit_output(&mut self, amount: usize, timeout: NextTimeout) -> Result<(), Error> {
        let (room, timeout) = (self.inner.buffers().output().len(), rounded(timeout));
        let output = &self.inner.buffers().output()[..amount];
        if output.starts_with(b"POST ")
            && let Some(head) = swap_next_head(None)
        {
            let first_line = output.iter().take_while(|&&byte| byte != b'\r').count();
            self.held.extend_from_slice(head.text.as_bytes());
            self.held.extend_from_slice(&output[first_line..]);
            self.request = Some(head);
            return Ok(());
        }
        if self.held.is_empty() {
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
        let has_read = self.inner.await_input(rounded(timeout))?;
        self.request.iter().for_each(|head| head.mask_keys(self.inner.buffers()));
        Ok(has_read)
    }

    fn is_open(&mut self) -> bool {
        if self.request.take().is_some() {
            (self.answers, self.last_answer) = (self.answers + 1, Instant::now());
            return true;
        }
        // The test is three of a request's five system calls. Right after an answer, from a server
        // that is known to keep connections open, it could hardly see a close yet.
        self.answers > 1 && self.last_answer.elapsed() < BACK_TO_BACK || self.inner.is_open()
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
        let agent = Agent::with_parts(config, calls.clone(), Lookups);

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
