//! Sends what is left when the process ends.

use std::sync::{Arc, Once};

use super::Router;
use super::outlets::Outlets;
use crate::sys::exit::at_exit;
use crate::sys::fork::Inherited;
use crate::sys::thread;

/// Held strongly: a router that `main` has dropped may still have data on its way.
static ROUTERS: Inherited<Vec<Arc<Outlets>>> = Inherited::new(Vec::new());

pub(super) fn register(outlets: &Arc<Outlets>) {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| at_exit(flush_all));
    let mut routers = ROUTERS.lock();
    let is_done = |router: &mut Arc<Outlets>| Arc::strong_count(router) == 1 && router.is_idle();
    let done: Vec<_> = routers.extract_if(.., is_done).collect();
    routers.push(outlets.clone());
    drop(routers);
    // A user's transport may go with them.
    drop(done);
}

extern "C" fn flush_all() {
    thread::shielded(|| {
        let mut routers = ROUTERS.lock().clone();
        routers.retain(|router| router.settings().flush_on_exit);
        Outlets::shut_down(&routers);
    });
}

/// Shuts the router down when it is dropped. See [`Router::guard`].
#[must_use = "it flushes when dropped: bind it to a name such as `_guard`, not to `_`"]
#[derive(Debug)]
pub struct FlushGuard(Router);

impl Router {
    /// A guard that, when dropped, ends the sessions, sends what is left within
    /// `shutdown_timeout`, and spools the rest if there is a spool.
    ///
    /// On Unix the same happens by itself when the process exits, unless `flush_on_exit` is off.
    /// Elsewhere, keep a guard in `main`.
    pub fn guard(&self) -> FlushGuard {
        FlushGuard(self.clone())
    }
}

impl Drop for FlushGuard {
    fn drop(&mut self) {
        self.0.shared.shut_down();
    }
}
