//! Looks up the one host that a project connects to.
//!
//! ureq's own resolver starts a thread and a lookup for every request, even on an open connection.
//! This one remembers the answer, and a lookup that hangs costs one thread however many wait on it.

use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use crate::sys::lock;
use crate::sys::thread::spawn;

const REMEMBER_FOR: Duration = Duration::from_secs(30);

#[derive(Debug, Default)]
pub(super) struct CachingResolver(Arc<(Mutex<Lookup>, Condvar)>);

#[derive(Debug, Default)]
struct Lookup {
    is_running: bool,
    started: Option<Instant>,
    /// A lookup that fails leaves the earlier answer in use.
    addresses: Vec<SocketAddr>,
    fault: String,
}

impl CachingResolver {
    pub(super) fn look_up(
        &self,
        host: &str,
        port: u16,
        timeout: Duration,
    ) -> Result<Vec<SocketAddr>, String> {
        let (lookup, finished) = &*self.0;
        let mut lookup = lock(lookup);
        let is_stale = lookup.started.is_none_or(|started| started.elapsed() > REMEMBER_FOR);
        if !lookup.is_running && (is_stale || lookup.addresses.is_empty()) {
            let (shared, name) = (self.0.clone(), (host.to_owned(), port));
            let run = move || {
                let found = name.to_socket_addrs();
                let mut lookup = lock(&shared.0);
                match found {
                    Ok(addresses) => lookup.addresses = addresses.collect(),
                    Err(error) => lookup.fault = error.to_string(),
                }
                lookup.is_running = false;
                shared.1.notify_all();
            };
            spawn("sentry-lookup", run).map_err(|error| error.to_string())?;
            (lookup.is_running, lookup.started) = (true, Some(Instant::now()));
            lookup.fault = "no answer in time".to_owned();
        }
        let is_awaited = |lookup: &mut Lookup| lookup.is_running && lookup.addresses.is_empty();
        let (lookup, _) = finished
            .wait_timeout_while(lookup, timeout, is_awaited)
            .unwrap_or_else(PoisonError::into_inner);
        if lookup.addresses.is_empty() {
            Err(lookup.fault.clone())
        } else {
            Ok(lookup.addresses.clone())
        }
    }
}
