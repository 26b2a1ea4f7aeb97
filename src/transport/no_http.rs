//! Stands in for `http/` on bare WebAssembly, which has no sockets. Every route is off there, so
//! no client is ever asked for.

use std::time::{Duration, Instant};

use super::exchange::{Request, Response};
use super::verify::VerifyError;
use crate::config::DeliverySettings;

pub(super) const IDLE_TIMEOUT: Duration = Duration::ZERO;

pub(super) enum HttpClient {}

impl HttpClient {
    pub(super) fn new(_: &Request<'_>, _: &[String], _: &DeliverySettings) -> Result<Self, String> {
        Err("this platform has no sockets".to_owned())
    }

    pub(super) fn proxy_address(&self) -> Option<String> {
        match *self {}
    }

    pub(super) fn post(&self, _: &[u8], _: Option<Instant>) -> Result<Response, VerifyError> {
        match *self {}
    }
}

pub(super) fn close_idle_connections() {}
