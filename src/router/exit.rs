//! Sends what is left when the process ends.

use std::sync::{Arc, Once};

use super::projects::ProjectRegistry;
use crate::sys::exit::at_exit;
use crate::sys::fork::Inherited;
use crate::sys::thread;

/// Held strongly: a router that `main` has dropped may still have data on its way.
static ROUTERS: Inherited<Vec<Arc<ProjectRegistry>>> = Inherited::new(Vec::new());

pub(super) fn register(registry: &Arc<ProjectRegistry>) {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| at_exit(flush_all));
    let mut routers = ROUTERS.lock();
    let is_done =
        |router: &mut Arc<ProjectRegistry>| Arc::strong_count(router) == 1 && router.is_idle();
    let done: Vec<_> = routers.extract_if(.., is_done).collect();
    routers.push(registry.clone());
    drop(routers);
    // A user's transport may go with them.
    drop(done);
}

extern "C" fn flush_all() {
    thread::shielded(|| {
        let mut routers = ROUTERS.lock().clone();
        routers.retain(|router| router.settings().flush_on_exit);
        ProjectRegistry::shut_down(&routers);
    });
}
