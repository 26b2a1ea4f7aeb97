//! Keeps our breadcrumbs apart for each hub that a future is bound to.
//!
//! The official SDK's middleware gives each request a hub and no span. Without this, what one
//! request logs would show on the errors of the next.

use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock, Mutex, Weak};

use sentry_core::Hub;

use crate::context::ContextStore;
use crate::sys::fork::PerProcess;
use crate::sys::lock;

#[derive(Default)]
struct Stores {
    /// By the addresses of the hub and the router. The weak reference keeps the first from reuse.
    all: HashMap<(usize, usize), (Weak<Hub>, Arc<ContextStore>)>,
    /// How many there may be before those of dropped hubs are removed.
    sweep_at: usize,
}

static STORES: LazyLock<PerProcess<Mutex<Stores>>> = LazyLock::new(PerProcess::default);
static HAS_STORES: AtomicBool = AtomicBool::new(false);

pub(crate) fn find(hub: &Arc<Hub>, router: usize) -> Option<Arc<ContextStore>> {
    let key = HAS_STORES.load(Relaxed).then_some((Arc::as_ptr(hub).addr(), router))?;
    Some(lock(STORES.get()).all.get(&key)?.1.clone())
}

/// A new store for the current hub, unless that is the thread's own or the process's.
pub(crate) fn add(current: &Arc<Hub>, router: usize) -> Option<Arc<ContextStore>> {
    // Only the thread and our caller hold a thread's own hub. A future holds the one it is bound to.
    if Arc::strong_count(current) <= 2 || Arc::ptr_eq(current, &Hub::main()) {
        return None;
    }
    HAS_STORES.store(true, Relaxed);
    let Stores { all, sweep_at } = &mut *lock(STORES.get());
    if all.len() >= *sweep_at {
        all.retain(|_, (hub, _)| hub.strong_count() > 0);
        *sweep_at = 2 * all.len() + 16;
    }
    let entry = all.entry((Arc::as_ptr(current).addr(), router));
    Some(entry.or_insert_with(|| (Arc::downgrade(current), Arc::default())).1.clone())
}
