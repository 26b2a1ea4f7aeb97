//! Looks up host names for the whole process.
//!
//! ureq's own resolver starts a thread and a lookup for every request, even on an open connection.
//! This one remembers the answer, and a lookup that hangs costs one thread however many wait on it.

use std::collections::BTreeMap;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::{Condvar, Mutex};
use std::time::{Duration, Instant};

use once_cell::race::OnceBox;

use crate::sys::fork::PerProcess;
use crate::sys::lock;
use crate::sys::thread::spawn;

const REMEMBER_FOR: Duration = Duration::from_secs(30);
/// If a new lookup takes longer than this, requests go on with the earlier answer.
const WAIT_FOR_REFRESH: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Resolver {
    lookups: Mutex<BTreeMap<String, Lookup>>,
    finished: Condvar,
}

#[derive(Default)]
struct Lookup {
    running_since: Option<Instant>,
    expires: Option<Instant>,
    /// They have no port. A lookup that fails leaves the earlier answer in use.
    addresses: Vec<SocketAddr>,
    error: String,
}

fn resolver() -> &'static Resolver {
    static RESOLVER: OnceBox<PerProcess<Resolver>> = OnceBox::new();
    RESOLVER.get_or_init(Box::default).get()
}

/// Has the next request to this host look it up again.
pub(super) fn expire(host: &str) {
    if let Some(lookup) = lock(&resolver().lookups).get_mut(host) {
        lookup.expires = None;
    }
}

pub(super) fn look_up(
    host: &str,
    port: u16,
    mut timeout: Duration,
) -> Result<Vec<SocketAddr>, String> {
    let (mut lookups, now) = (lock(&resolver().lookups), Instant::now());
    let lookup = lookups.entry(host.to_owned()).or_default();
    let is_fresh =
        lookup.expires.is_some_and(|expires| now < expires) && !lookup.addresses.is_empty();
    let must_start = !is_fresh && lookup.running_since.is_none();
    if must_start {
        (lookup.running_since, lookup.expires) = (Some(now), Some(now + REMEMBER_FOR));
        lookup.error = "no answer in time".to_owned();
    }
    if let Some(since) = lookup.running_since.filter(|_| !lookup.addresses.is_empty()) {
        timeout = (timeout / 2).min(WAIT_FOR_REFRESH.saturating_sub(now - since));
    }
    if must_start {
        drop(lookups);
        let name = host.to_owned();
        // Without a thread, a lookup that cannot be timed out is better than none.
        spawn("sentry-lookup", move || ask_system(&name)).unwrap_or_else(|_| ask_system(host));
        lookups = lock(&resolver().lookups);
    }
    let is_running = |lookups: &mut BTreeMap<String, Lookup>| lookups[host].running_since.is_some();
    let lookups = lookups.wait_while(&resolver().finished, timeout, is_running);
    let mut addresses = lookups[host].addresses.clone();
    addresses.iter_mut().for_each(|address| address.set_port(port));
    if addresses.is_empty() { Err(lookups[host].error.clone()) } else { Ok(addresses) }
}

fn ask_system(host: &str) {
    let found = (host, 0).to_socket_addrs();
    if let Some(lookup) = lock(&resolver().lookups).get_mut(host) {
        match found {
            Ok(addresses) => lookup.addresses = addresses.collect(),
            Err(error) => lookup.error = error.to_string(),
        }
        lookup.running_since = None;
    }
    resolver().finished.notify_all();
}
