//! Spares a request most of the twelve system calls that ureq would make for it.
//!
//! ureq writes head and body apart, sets a new time-out for each step, and tests a connection both
//! when it enters the pool and when it leaves. That costs more than encoding a transaction.

use std::time::Duration;

use ureq::Error;
use ureq::unversioned::transport::{
    Buffers, ConnectionDetails, Connector, NextTimeout, Transport, time,
};

#[derive(Debug)]
pub(super) struct Thrift;

impl<T: Transport> Connector<T> for Thrift {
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

pub(super) struct Connection<T> {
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
