//! The open connections of the process. Projects share those to the same server, if their proxy,
//! certificates and time-outs are the same too.

use std::sync::{Arc, Mutex, OnceLock};
use std::time::Instant;

use once_cell::race::OnceBox;
use ureq::Agent;

use super::agent::{AgentSettings, IDLE_TIMEOUT};
use crate::sys::Guard;
use crate::sys::fork::PerProcess;
use crate::sys::lock;

/// The connections to one server. Dropping this closes them.
#[derive(Default)]
pub(super) struct Connections {
    /// These are direct, or go through a proxy's tunnel.
    pub(super) to_server: OnceLock<Agent>,
    /// These take their place once the proxy has refused a tunnel for plain HTTP.
    pub(super) to_proxy: OnceLock<Agent>,
}

struct Entry {
    settings: AgentSettings,
    connections: Arc<Connections>,
    last_used: Instant,
}

fn entries() -> Guard<'static, Vec<Entry>> {
    static ENTRIES: OnceBox<PerProcess<Mutex<Vec<Entry>>>> = OnceBox::new();
    lock(ENTRIES.get_or_init(Box::default).get())
}

pub(super) fn shared(settings: &AgentSettings) -> Arc<Connections> {
    let (mut entries, last_used) = (entries(), Instant::now());
    if let Some(entry) = entries.iter_mut().find(|entry| entry.settings == *settings) {
        entry.last_used = last_used;
        return entry.connections.clone();
    }
    entries.retain(is_in_use);
    let connections = Arc::<Connections>::default();
    entries.push(Entry { settings: settings.clone(), connections: connections.clone(), last_used });
    connections
}

/// Has later requests connect afresh. Returns false if another request has done so already.
pub(super) fn retire(connections: &Arc<Connections>) -> bool {
    entries().extract_if(.., |entry| Arc::ptr_eq(&entry.connections, connections)).count() > 0
}

/// Each background thread calls this as it ends, so the last one leaves nothing open.
pub(in crate::transport) fn close_idle_connections() {
    entries().retain(is_in_use);
}

fn is_in_use(entry: &Entry) -> bool {
    Arc::strong_count(&entry.connections) > 1 || entry.last_used.elapsed() < IDLE_TIMEOUT
}
