//! Sends what is left when the process ends: by exit, by a signal or by a crash.

use std::sync::Arc;

use super::projects::{Ending, ProjectRegistry};
use crate::config::RouterSettings;
use crate::sys::exit::at_exit;
use crate::sys::fork::Inherited;
#[cfg(has_crash_handler)]
use crate::sys::signals::crash;
#[cfg(unix)]
use crate::sys::signals::{terminate, watcher};
use crate::sys::thread;

/// The status with which a Rust program exits when `main` has panicked.
const PANIC_STATUS: i32 = 101;

/// Held strongly: a router that `main` has dropped may still have data on its way.
static ROUTERS: Inherited<Vec<Arc<ProjectRegistry>>> = Inherited::new(Vec::new());

pub(super) fn register(registry: &Arc<ProjectRegistry>) {
    at_exit(on_exit);
    let mut routers = ROUTERS.lock();
    let is_done =
        |router: &mut Arc<ProjectRegistry>| Arc::strong_count(router) == 1 && router.is_idle();
    let done: Vec<_> = routers.extract_if(.., is_done).collect();
    routers.push(registry.clone());
    drop(routers);
    // A user's transport may go with them.
    drop(done);
}

/// Installs the signal handlers that the routers' options ask for.
pub(super) fn watch_signals() {
    #[cfg(unix)]
    if !routers(|settings| settings.flush_on_signal).is_empty() {
        watcher::start(on_signal);
        terminate::install();
    }
    #[cfg(has_crash_handler)]
    {
        let plans = routers(|_| true).into_iter().filter_map(|router| router.crash_plan());
        let plan = plans.reduce(|earlier, later| crash::Plan {
            timeout: earlier.timeout.max(later.timeout),
            record: later.record.or(earlier.record),
        });
        if plan.is_some() {
            watcher::start(on_signal);
            crash::install();
        }
        crash::set_plan(plan);
    }
}

fn routers(is_wanted: fn(&RouterSettings) -> bool) -> Vec<Arc<ProjectRegistry>> {
    let mut routers = ROUTERS.lock().clone();
    routers.retain(|router| is_wanted(&router.settings()));
    routers
}

fn on_exit(status: Option<i32>) {
    // A signal that has come decides how the process dies, even if `main` returns meanwhile.
    #[cfg(unix)]
    finish_termination();
    let is_death = status == Some(PANIC_STATUS) || std::thread::panicking();
    let ending = if is_death { Ending::Death } else { Ending::Exit };
    thread::shielded(|| ProjectRegistry::shut_down(&routers(|it| it.flush_on_exit), ending));
    #[cfg(unix)]
    terminate::finish(|| ());
}

/// Shuts every router down, as a panic is about to abort the process.
pub(crate) fn on_abort() {
    thread::shielded(|| ProjectRegistry::shut_down(&routers(|_| true), Ending::Death));
}

#[cfg(unix)]
fn on_signal() {
    #[cfg(has_crash_handler)]
    crash::finish(|crash| {
        let routers = routers(|settings| settings.capture_crashes);
        routers.iter().for_each(|router| router.capture_crash(crash));
        // The crash has marked its own session, so no earlier panic is to blame.
        ProjectRegistry::shut_down(&routers, Ending::Exit);
    });
    finish_termination();
}

#[cfg(unix)]
fn finish_termination() {
    let flush = || ProjectRegistry::shut_down(&routers(|it| it.flush_on_signal), Ending::Exit);
    terminate::finish(flush);
}
